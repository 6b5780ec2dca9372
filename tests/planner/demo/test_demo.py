import os
import re
import signal

import numpy as np
import pytest

from tests.planner.fit.loads import daily
from tests.support import run, spec_text, wait_for


def test_the_demo_shows_silence_an_overload_and_a_replan(tmp_path):
    shown = run("sitebounds", "demo", env=os.environ | {"TMPDIR": str(tmp_path)}).stdout
    verdicts = [(int(load), verdict) for load, verdict in re.findall(r"load +(\d+) kW .* (\w+)\n", shown)]
    limit = int(re.search(r"(\d+) kW transformer", shown)[1])
    *before, same_load, _ = verdicts
    assert all((verdict == "ok") == (load <= limit) for load, verdict in before)
    assert before[-1] == (same_load[0], "violated") and same_load[1] == "ok"
    assert float(re.search(r"([\d.]+)%\s+of\s+streaming", shown)[1]) < 20
    readings, messages = re.search(r"([\d,]+) readings caused (\d+) reports", shown).groups()
    assert 0 < 20 * int(messages) < int(readings.replace(",", ""))
    assert len(shown.splitlines()) <= 24
    assert not list(tmp_path.iterdir())


@pytest.fixture
def own_files(tmp_path):
    """The flags for a small fleet, which is quicker to fit than the demo's own."""
    loads = daily(60, 2)
    loads[-3:] *= 10
    np.savetxt(tmp_path / "own.csv", loads, "%.2f", ",", header="a,b", comments="")
    (tmp_path / "own.toml").write_text(
        spec_text({"a": {"min": 0}, "b": {"min": 0}}, {"both": "a + b <= 200"})
    )
    return "--spec", tmp_path / "own.toml", "--readings", tmp_path / "own.csv"


def test_the_demo_plays_the_users_own_file(tmp_path, own_files):
    shown = run("sitebounds", "demo", *own_files).stdout
    assert "both: 27 ok, 0 at_risk, 0 unknown, 3 violated" in shown
    assert "give both" in run("sitebounds", "demo", "--spec", "own.toml", cwd=tmp_path, code=2).stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_nothing_running(tmp_path, start, stop, own_files):
    (scratch := tmp_path / "scratch").mkdir()
    # Tests that run in a shell's background ignore SIGINT, and a child would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    demo = start(
        "sitebounds", "demo", *own_files, start_new_session=True, env=os.environ | {"TMPDIR": str(scratch)}
    )
    signal.signal(signal.SIGINT, inherited)
    wait_for(lambda: any("1. Publish" in line for line in demo.lines), lambda: demo.log)
    demo.process.send_signal(stop)
    assert demo.process.wait() != 0
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.process.pid, 0)
    assert not list(scratch.iterdir())
