import errno
import json
import os
import shutil
from contextlib import closing
from dataclasses import replace

import pytest

from broker.common.errors import InputError
from sitecheck.core.rules import Rule, SitePlan
from sitecheck.core.settings import SensorSettings
from sitecheck.protocol.messages import Revision, RuleUpdate
from sitecheck.protocol.node import InstalledRules
from sitecheck.protocol.outbox import Backlog, Episode
from sitecheck.runtime.statedir import StateDir

PLAN = SitePlan({"a": SensorSettings(unit="°C")}, (Rule("total", {"a": 0.1}, 0.0, 10.0),))
INSTALLED = InstalledRules((RuleUpdate("trial", "a", Revision(1, "p"), True, PLAN, {}),))


def opened(path, site="a"):
    return closing(StateDir(path, "trial", site))


@pytest.fixture
def saved(tmp_path):
    with opened(tmp_path) as disk:
        assert disk.save_rules(INSTALLED)
    return tmp_path


def test_state_survives_a_restart(saved):
    backlog = Backlog((Episode("b", 1, 5.0, None, ("total",)),), dropped=3)
    with opened(saved) as disk:
        disk.save_backlog(backlog)
    with opened(saved) as disk:
        assert (disk.load_rules(), disk.load_backlog()) == (INSTALLED, backlog)


@pytest.mark.parametrize(
    "harm",
    [
        lambda b: b"",
        lambda b: b[:99],
        lambda b: b.replace(b"10.0", b"90.0"),
        lambda b: b"\xff" + b,
        lambda b: b"[" * 9999,
    ],
)
def test_damage_is_told_and_never_passes_for_a_plan(saved, harm, caplog):
    (saved / "rules.json").write_bytes(harmed := harm((saved / "rules.json").read_bytes()))
    for _ in range(2):
        with opened(saved) as disk:
            assert disk.load_rules() == InstalledRules(damaged=True)
    assert "rules.json is damaged" in caplog.text
    assert (saved / "rules.damaged").read_bytes() == harmed


def test_a_full_disk_is_told_once_and_loses_nothing(saved, monkeypatch, caplog):
    def full(handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with opened(saved) as disk:
        assert [disk.save_rules(InstalledRules()) for _ in range(3)] == [False] * 3
        assert disk.load_rules() == INSTALLED
    assert caplog.text.count("No space left") == 1
    assert os.listdir(saved) == ["rules.json"]


def test_state_from_a_later_release_is_left_alone(saved):
    (saved / "rules.json").write_text(json.dumps({"format": 4}))
    with opened(saved) as disk, pytest.raises(InputError, match="newer"):
        disk.load_rules()


@pytest.mark.parametrize(
    ("change", "version"),
    [
        ({}, 1),
        ({"compact": True}, 2),
        ({"plan": PLAN._replace(sensors={"a": SensorSettings(where=(("id", 7),))})}, 2),
    ],
)
def test_state_has_the_oldest_format_that_can_hold_every_update(tmp_path, change, version):
    [plain] = INSTALLED.updates
    installed = InstalledRules((replace(plain, **change), replace(plain, revision=Revision(2, "q"))))
    with opened(tmp_path) as disk:
        disk.save_rules(installed)
        assert disk.load_rules() == installed
    assert json.loads((tmp_path / "rules.json").read_text())["format"] == version


def test_the_identity_outlasts_a_restart_and_differs_for_a_copy_or_another_host(tmp_path, monkeypatch):
    def identity(name):
        with opened(tmp_path / name) as disk:
            return disk.identity()

    first = identity("a")
    shutil.copytree(tmp_path / "a", tmp_path / "copy")
    assert identity("a") == first != identity("copy")
    monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")
    assert identity("a") != first


def test_another_sites_directory_is_refused(saved):
    with opened(saved, "b") as disk, pytest.raises(InputError, match="its own --state-dir"):
        disk.load_rules()


def test_a_second_node_cannot_share_the_directory(saved):
    with opened(saved), pytest.raises(InputError, match="another node"):
        StateDir(saved, "trial", "a")
