"""The command itself, with a real broker, node and plugin."""

import os
import pty
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest

from broker.common.errors import InputError
from planner.alerts.receivers import GROUP, load_notifier
from tests.planner.alerts.rig import example, fetch, live_plan
from tests.support import command, run, wait_for


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    """The folder into which pip has installed the manual's example, from a wheel."""
    folder = tmp_path_factory.mktemp("plugin")
    entries = tomllib.loads(example("toml", GROUP))["project"]["entry-points"][GROUP]
    entries |= {"absent": "logbook_absent:Notifier", "mute": "builtins:str", "leaky": "builtins:int"}
    info = {
        "METADATA": "Metadata-Version: 2.1\nName: logbook\nVersion: 1\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": f"[{GROUP}]\n" + "".join(f"{name} = {to}\n" for name, to in entries.items()),
        "RECORD": "",
    }
    with zipfile.ZipFile(wheel := folder / "logbook-1-py3-none-any.whl", "w") as archive:
        archive.writestr("logbook.py", example("python", "Logbook"))
        for name, text in info.items():
            archive.writestr(f"logbook-1.dist-info/{name}", text)
    offline = "--no-index", "--no-deps", "--disable-pip-version-check"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site", wheel)
    return folder / "site"


def test_a_hung_receiver_holds_up_nothing_else(mosquitto_fleet, receiver, plugin, monkeypatch):
    fleet, hung, failing, good = mosquitto_fleet, receiver(), receiver(), receiver()
    hung.answer, failing.answer = lambda message: hung.closed.wait() and 200, lambda message: 500
    monkeypatch.setenv("PYTHONPATH", str(plugin), prepend=os.pathsep)
    book, hooks = fleet.folder / "book", [f"--webhook={hook.url}/s3cret" for hook in (hung, failing, good)]
    site = fleet.site("a", a=1)
    fleet.publish(live_plan(fleet.folder))
    watch = fleet.watch(*hooks, "--for", "200ms", "--notifier", f"logbook={book}", "--http", "0")
    watch.expect("verdict", "ok")
    site.feed(a=90)
    good.expect("violated")
    site.feed(a=1)
    good.expect("violated", "ok")
    wait_for(lambda: book.exists() and "total: ok" in book.read_text(), "the plugin")
    assert len(hung.requests) == 1 and "total: violated" in book.read_text()
    failing.answer = lambda message: 200
    failing.expect("violated", "ok")
    url = re.search(r"http://127\.0\.0\.1:\d+/", "".join(watch.log))[0]
    served = fetch(f"{url}metrics")[1] + fetch(f"{url}state")[1]
    assert 'sitebounds_notifications_waiting{fleet="trial",receiver="webhook"} 2' in served
    watch.process.terminate()
    watch.expect_log("webhook: notifications kept for the next start: 2")
    assert "webhook.2: it answered HTTP 500" in "".join(watch.log) and "s3cret" not in "".join(
        [served, *watch.log]
    )
    assert list(watch.events("verdict")[-1]) == [
        "constraint",
        "verdict",
        "previous",
        "known",
        "limits",
        "sites",
        "since",
        "contributors",
        "time",
    ]


def test_on_a_terminal_the_table_is_erased_before_a_warning(mosquitto_fleet, stack):
    screen, terminal = pty.openpty()
    stack.callback(os.close, screen)
    words = command(["sitebounds", "watch", "trial", "--broker", mosquitto_fleet.url])
    watch = subprocess.Popen(words, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    stack.enter_context(watch)
    stack.callback(watch.kill)
    os.close(terminal)
    shown = b""
    while b"last report" not in shown:
        shown += os.read(screen, 4096)
    mosquitto_fleet.broker.kill()
    while b"warning" not in shown:
        shown += os.read(screen, 4096)
    assert b"\x1b[2Kwarning" in shown


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("logbok=s3cret", "Did you mean 'logbook'"),
        ("logbook:s3cret", "NAME=SETTING"),
        ("logbook", "write it as logbook=FILE"),
        ("absent", "No module named"),
        ("mute=s3cret", "has no `notify`"),
        ("leaky=s3cret", "ValueError"),
    ],
)
def test_a_plugin_that_cannot_start_is_explained(choice, words, plugin, monkeypatch):
    monkeypatch.syspath_prepend(plugin)
    with pytest.raises(InputError, match=words) as raised:
        load_notifier(choice)
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("flags", [["--for", "soon"], ["--dead-man"], ["--http", "web"]])
def test_a_bad_flag_is_exit_2(flags, mosquitto_fleet):
    assert (
        flags[0]
        in run("sitebounds", "watch", "trial", "--broker", mosquitto_fleet.url, *flags, code=2).stderr
    )


def test_a_webhook_hears_of_a_recovery_that_happened_while_watch_was_dead(mosquitto_fleet, receiver):
    fleet, hook = mosquitto_fleet, receiver()
    site = fleet.site("a", a=90)
    fleet.publish(live_plan(fleet.folder))
    watch = fleet.watch("--webhook", hook.url)
    hook.expect("violated")
    watch.kill()
    site.feed(a=1)
    fleet.watch("--webhook", hook.url)
    wait_for(lambda: hook.words[-1] == "ok", lambda: hook.words)
    assert hook.notifications[-1]["previous"] == "violated"
