"""`--on-violation` and `--on-recovery`."""

import json
import os
import sys
import time

import pytest

from sitecheck.core.status import Status, Violation
from sitecheck.runtime.action import Action
from tests.support import wait_for

OK, UNKNOWN = Status("ok", {}), Status("unknown", {})
RECORD = """
import json, os, sys, time
with open(sys.argv[1], "a") as file:
    seen = {"words": sys.argv[2:], "variables": dict(os.environ), "pid": os.getpid(), "at": time.monotonic()}
    print(json.dumps(json.load(sys.stdin) | seen), file=file)
while os.path.exists(sys.argv[1] + ".hold"):
    time.sleep(0.01)
"""


def broken(*rules):
    return Status("violation", {}, (Violation(rules, 50.0, (0.0, 10.0), (45.0, 55.0)),))


@pytest.fixture
def runs(tmp_path):
    (tmp_path / "runs").touch()
    return lambda: [
        json.loads(line)
        for line in (tmp_path / "runs").read_text().splitlines(keepends=True)
        if line[-1] == "\n"
    ]


@pytest.fixture
def action(tmp_path, capfd):
    def action(*more, gap=0.0, timeout=30, recovers=False):
        words = [sys.executable, "-S", "-c", RECORD, str(tmp_path / "runs"), *more]
        return Action(words, "a", gap, timeout, [*words, "recovered"] if recovers else ())

    return action


def rules(runs):
    return [run["violations"][0]["rules"] for run in runs()]


def test_it_runs_for_each_newly_broken_rule_and_not_for_a_new_band(action, runs):
    acting = action()
    for count, statuses in enumerate(
        [[OK, broken("x")], [broken("x"), broken("x", "y")], [OK, broken("y")]], 1
    ):
        for status in statuses:
            acting.notice(status)
        wait_for(lambda count=count: len(runs()) == count, runs)
    acting.notice(broken("y"))
    acting.close()
    assert rules(runs) == [["x"], ["x", "y"], ["y"]]


@pytest.mark.parametrize(
    ("later", "ran"),
    [
        ([UNKNOWN], "violation"),
        ([UNKNOWN, OK, UNKNOWN, OK, OK], "violation ok"),
        ([OK, UNKNOWN], "violation"),
        ([OK, broken("x")], "violation violation"),
        ([OK, broken("x"), OK], "violation violation ok"),
    ],
)
def test_recovery_runs_last_and_only_while_every_rule_is_known_to_hold(action, runs, later, ran):
    acting = action(gap=1000, recovers=True)
    for status in OK, broken("x"):
        acting.notice(status)
    wait_for(runs, "the first run")
    for status in later:
        acting.notice(status)
    acting.close()
    assert [(run["state"], run["words"]) for run in runs()] == [
        (state, ["recovered"] * (state == "ok")) for state in ran.split()
    ]


def test_there_is_no_shell_and_names_and_secrets_stay_out_of_words_and_variables(action, runs, monkeypatch):
    monkeypatch.setenv("SITEBOUNDS_PASSWORD", "hunter2")
    acting, name = action("$HOME", ";", "*"), "$(echo named) `x` \0"
    acting.notice(broken(name))
    acting.close()
    [run] = runs()
    assert (run["words"], rules(runs)) == (["$HOME", ";", "*"], [[name]])
    assert not any(word in str(run["variables"]) for word in ("hunter2", "echo named"))


def test_a_storm_during_a_run_makes_one_more_after_the_gap(action, runs, tmp_path):
    (tmp_path / "runs.hold").touch()
    acting, began = action(gap=0.4), time.monotonic()
    acting.notice(broken("first"))
    wait_for(runs, "the first run")
    for count in range(1000):
        acting.notice(broken(str(count)))
    (tmp_path / "runs.hold").unlink()
    wait_for(lambda: len(runs()) == 2, runs)
    acting.close()
    assert rules(runs) == [["first"], ["999"]] and runs()[1]["at"] - began >= 0.4


@pytest.mark.parametrize(("timeout", "patience"), [(1, None), (1000, 0)])
def test_a_command_that_hangs_is_killed(action, runs, tmp_path, timeout, patience):
    (tmp_path / "runs.hold").touch()
    acting = action(timeout=timeout)
    acting.notice(broken("x"))
    wait_for(runs, "the run")
    acting.close(patience)
    wait_for(lambda: not os.path.exists(f"/proc/{runs()[0]['pid']}"), "its end")
