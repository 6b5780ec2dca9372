"""A compact fleet of real processes, with a heartbeat of an hour, on each broker."""

import json
import signal

import pytest

from broker.client.access import Access
from broker.common.errors import InputError
from broker.common.topics import Topics
from broker.server.embedded import embedded_broker, free_port
from planner.monitor.status import fleet_status
from planner.plan.file import load_plan
from planner.rollout.publish import publish
from tests.broker.cluster import single_server
from tests.support import meters, plan_file, plan_of, run, wait_for

COMPACT = {"wire": "compact", "heartbeat": "1h"}


def plan(folder, top=COMPACT, **options):
    return plan_file(folder, meters("ab"), {"total": "a + b <= 30"}, top, **options)


def start_nodes(start, folder, flags):
    nodes = []
    for site in "ab":
        words = "--fleet", "trial", "--site", site, "--state-dir", folder / site
        nodes.append(start("sitecheck", "run", *words, *flags(site)))
        nodes[-1].feed(**{site: 1})
    return nodes


@pytest.fixture(params=["amqtt", "secured mosquitto", "nats"])
def flags(request, tmp_path, start):
    """Starts a broker, and gives each user's flags for it. On NATS, two users come over a WebSocket."""
    if request.param == "secured mosquitto":
        yield request.getfixturevalue("secured")(plan(tmp_path)).flags
    elif request.param == "nats":
        address = f"127.0.0.1:{free_port()}"
        url = single_server(tmp_path, start, f'websocket {{ listen: "{address}", no_tls: true }}')
        yield lambda user: ["--broker", f"ws://{address}" if user in ("b", "operator.status") else url]
    else:
        with embedded_broker() as url:
            yield lambda user: ["--broker", url]


def test_late_monitors_call_the_roll_and_confirm_verdicts(flags, start, tmp_path):
    a, b = start_nodes(start, tmp_path, flags)
    run("sitebounds", "publish", plan(tmp_path, confirm=True), *flags("operator.publish"))
    watch = start("sitebounds", "watch", "trial", "--json", *flags("operator.watch"))
    watch.expect("verdict", "ok")
    a.feed(a=20)
    wait_for(lambda: [e["verdict"] for e in watch.events("verdict")][-2:] == ["at_risk", "ok"], "an answer")
    a.feed(a=29.5)
    watch.expect("verdict", "violated")
    status = run("sitebounds", "status", "trial", "--json", *flags("operator.status"), code=1)
    assert json.loads(status.stdout)["verdict"] == "violated"
    a.feed(a=1)
    watch.expect("verdict", "ok")
    b.kill()
    watch.expect("verdict", "unknown")


def test_status_says_how_to_upgrade_an_acl_that_drops_its_roll_call(secured, start, tmp_path, caplog):
    broker = secured(plan(tmp_path), tls=False)
    acl, grants = broker.folder / "acl", "user operator.status\n" + _grants(broker, "operator.status")
    acl.write_text(acl.read_text().replace(grants, grants.replace("/ask", "/nothing")))
    broker.broker.kill()
    broker.start_broker()
    start_nodes(start, tmp_path, broker.flags)
    publish(load_plan(plan(tmp_path)), broker.access("operator.publish"), 30, lambda line: None)
    start("sitebounds", "watch", "trial", "--json", *broker.flags("operator.watch")).expect("verdict", "ok")
    assert fleet_status("trial", broker.access("operator.status"), 30).verdict == "unknown"
    assert "run `sitebounds mosquitto PLAN -o DIR` again" in caplog.text
    broker.reload(plan(tmp_path))
    assert fleet_status("trial", broker.access("operator.status"), 30).verdict == "ok"


def test_publish_says_how_to_upgrade_an_acl_with_no_roster_pages(secured, tmp_path, monkeypatch):
    monkeypatch.setattr("planner.rollout.rollout.RESEND_SECONDS", 0.1)
    names = [f"s{number:0120}" for number in range(540)]
    big = plan_of(tmp_path, meters(names), {"total": "sum(*) <= 1000"}, COMPACT)
    broker = secured(plan(tmp_path), tls=False)
    acl = broker.folder / "acl"
    acl.write_text("".join(line for line in acl.read_text().splitlines(True) if "roster/+" not in line))
    broker.broker.kill()
    broker.start_broker()
    with pytest.raises(InputError, match=r"Run `sitebounds mosquitto PLAN -o DIR` again"):
        publish(big, broker.access("operator.publish"), 30, lambda line: None)
    with broker.peer("operator.publish", "#") as peer:
        peer.say(Topics("trial").echo)
        assert Topics("trial").roster not in peer.heard


def _grants(broker, user):
    return (broker.folder / "acl").read_text().partition(f"user {user}\n")[2].partition("\n\n")[0]


def test_status_gives_up_on_a_frozen_site_long_before_its_heartbeat(mosquitto_fleet, caplog, monkeypatch):
    monkeypatch.setattr("planner.monitor.rollcall.ANSWER_SECONDS", 0.4)
    fleet, access = mosquitto_fleet, Access.of(mosquitto_fleet.url)
    _, b = fleet.site("a", a=1), fleet.site("b", b=1)
    publish(load_plan(plan(fleet.folder)), access, 30, lambda line: None)
    b.process.send_signal(signal.SIGSTOP)
    assert fleet_status("trial", access, 30).verdict == "unknown"
    assert "--wait" not in caplog.text
