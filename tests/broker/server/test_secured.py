"""What each user can and cannot do on a real Mosquitto."""

import json

import paho.mqtt.client as mqtt

from broker.common.events import Disconnected, Publish
from broker.common.topics import FROM_SITE, TO_SITE, Topics
from broker.server.users import site_user
from tests.support import meters, plan_file, run, wait_for

TOPICS = Topics("trial")
ODD = ["a", "a b", "a%20b", "x:y", "%u", "..", "Zürich", "operator.publish", "-v", "\\", "é" * 64, "é" * 63]


def test_a_fleet_runs_and_retires_a_site_over_tls(secured, start, tmp_path):
    sensors = {"a": {"min": 0}, "b": {"min": 0, "site": "pump house"}}
    old = plan_file(tmp_path, sensors, {"total": "a + b <= 100"}, {"heartbeat": 1}, file="old.json")
    new = plan_file(tmp_path, meters("a"), {"total": "a <= 80"}, {"heartbeat": 1}, file="new.json")
    broker = secured(old)
    nodes = []
    for sensor, site in ("a", "a"), ("b", "pump house"):
        words = "--fleet", "trial", "--site", site, "--state-dir", tmp_path / sensor
        nodes.append(start("sitecheck", "run", *words, *broker.flags(site_user(site))))
        nodes[-1].feed(**{sensor: 1})
    watch = start("sitebounds", "watch", "trial", "--json", *broker.flags("operator.watch"))
    publisher = broker.flags("operator.publish")
    done = [run("sitebounds", "publish", old, *publisher)]
    watch.expect("verdict", "ok")
    done.append(run("sitebounds", "publish", new, "--dry-run", *publisher))
    assert "a: changes" in done[-1].stdout and "pump house: retired" in done[-1].stdout

    broker.reload(new, old)
    done.append(run("sitebounds", "publish", new, *publisher))
    nodes[1].expect_log("no longer in the plan")
    with broker.peer("operator.publish", "#") as survey:
        survey.say(TOPICS.echo)
        assert TOPICS.site("a", "rules") in survey.heard
        assert not [topic for topic in survey.heard if "pump" in topic]
    broker.reload(new)
    nodes[1].expect_log("refused the credentials")

    assert "lost" not in "".join(watch.log + nodes[0].log)  # nobody was evicted
    broker.broker.process.terminate()
    broker.broker.process.wait()
    broker.start_broker()
    done.append(run("sitebounds", "status", "trial", "--json", *broker.flags("operator.status")))
    assert json.loads(done[-1].stdout)["verdict"] == "ok"
    nodes[0].feed(a=90)
    watch.expect("verdict", "violated")
    nodes[0].kill()
    watch.expect("verdict", "unknown")
    output = [line for program in (*nodes, watch, broker.broker) for line in program.lines + program.log]
    assert not broker.leaks("".join(output + [d.stdout + d.stderr for d in done]))


def test_a_fleet_heals_after_the_broker_has_lost_its_data(secured, start, tmp_path):
    plan = plan_file(tmp_path, meters("ab"), {"total": "a + b <= 100"}, {"heartbeat": 1})
    broker = secured(plan, tls=False)
    for site in "ab":
        words = "--fleet", "trial", "--site", site, "--state-dir", tmp_path / site
        start("sitecheck", "run", *words, *broker.flags(site)).feed(**{site: 1})
    run("sitebounds", "publish", plan, *broker.flags("operator.publish"))
    broker.broker.kill()
    assert not list((broker.folder / "data").iterdir())
    broker.start_broker()
    start("sitebounds", "watch", "trial", "--json", *broker.flags("operator.watch")).expect("verdict", "ok")


def test_each_user_reads_and_writes_only_its_own_topics(secured, tmp_path):
    sensors = {f"s{n}": {"site": site, "min": 0} for n, site in enumerate(ODD)}
    sensors["s0"]["topic"], sensors["s1"]["topic"] = "tele/a 1", "shared"
    sensors |= {name: {"site": "a", "min": 0, "topic": name} for name in ("own", "shared")}
    broker = secured(plan_file(tmp_path, sensors, {"total": "sum(*) <= 100"}))

    def of(sites, kinds):
        return {TOPICS.site(site, kind) for site in sites for kind in kinds}

    mute, fetch, readings = {TOPICS.mutes + "x"}, of(ODD, ["fetch"]), of(ODD, ["readings"])
    heard, retained = (
        {TOPICS.roster} | mute | of(ODD, ["report", "entry", "outbox", "lost"]),
        of(ODD, ["rules", "report", "entry", "outbox"]),
    )
    rollout = {TOPICS.roster, TOPICS.echo} | mute
    rights = {
        site_user(site): (of([site], [*TO_SITE, "fetch"]), of([site], [*FROM_SITE, "readings"]))
        for site in ODD
    }
    rights["a"][0].update({"tele/a 1", "own", "shared"})
    rights["a%20b"][0].add("shared")
    rights |= {
        "operator.publish": (rollout | of(ODD, ["rules", "report"]), rollout | retained),
        "operator.watch": (heard, of(ODD, ["ask"]) | mute),
        "operator.mute": ({TOPICS.roster} | mute, mute),
        "operator.collect": ({TOPICS.roster} | readings | of(ODD, ["entry"]), fetch),
        "operator.status": (heard, of(ODD, ["ask"])),
        "operator.messages": (heard | of(ODD, TO_SITE), set()),
        "device.tele.a%201": (set(), {"tele/a 1"}),
        "device.shared": (set(), {"shared"}),
        "gateway.a": (set(), {"tele/a 1", "own"}),
    }
    assert len(rights) == len(ODD) + 9
    everything = (
        rollout
        | fetch
        | readings
        | of(ODD, TO_SITE + FROM_SITE)
        | {"tele/a 1", "own", "shared", "sitebounds/other/roster"}
    )
    peers = {user: broker.peer(user, "#", "$SYS/#") for user in rights}
    for user, peer in peers.items():
        for topic in everything:
            peer.send(Publish(topic, user.encode()))
        peer.say("barrier")
    for user, peer in peers.items():
        peer.say("barrier")
        got = {(event.topic, event.payload.decode()) for event in peer.events if hasattr(event, "topic")}
        assert got == {
            (t, writer) for writer, (_, writes) in rights.items() for t in writes & rights[user][0]
        }
        peer.close()


def test_a_site_cannot_evict_another_or_leave_a_will_in_its_name(secured, tmp_path):
    broker = secured(plan_file(tmp_path, meters("ab"), {"total": "a + b <= 100"}))
    with broker.peer("a", "#") as victim, broker.peer("operator.watch", "#") as watcher:
        rogue = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id="a")
        rogue.username_pw_set("b", broker.access("b").password)
        rogue.tls_set(broker.ca_file)
        rogue.will_set(TOPICS.site("a", "lost"), b"forged")
        rogue.connect("127.0.0.1", broker.port)
        wait_for(lambda: rogue.loop(0.01) or rogue.is_connected(), "no answer")
        assert rogue.is_connected()
        rogue.socket().close()
        broker.broker.expect_log(" as b ")
        broker.peer("b").close()  # by now its will has been dealt with
        victim.say(TOPICS.site("a", "report"))
        watcher.until(lambda: watcher.heard)
        assert list(watcher.heard) == [TOPICS.site("a", "report")]
        assert Disconnected() not in victim.events


def test_a_reload_throws_out_only_a_revoked_password(secured, tmp_path):
    broker = secured(plan := plan_file(tmp_path, meters("ab"), {"total": "a + b <= 100"}))
    with broker.peer("a", "#") as kept, broker.peer("b", "#") as revoked:
        broker.settings("b")["password_file"].unlink()
        broker.reload(plan)
        revoked.until(lambda: Disconnected() in revoked.events)
        kept.say("barrier")
    assert Disconnected() not in kept.events
    broker.peer("b").close()


def test_two_programs_under_one_user_are_told_so_once(secured, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("broker.client.connection.backoff", lambda *_: 0.01)
    broker = secured(plan_file(tmp_path, meters("ab"), {"total": "a + b <= 100"}), tls=False, operators=2)
    with broker.peer("operator.watch", "#") as one, broker.peer("operator.watch.2", "#") as spare:
        for _ in range(8):
            broker.peer("operator.watch", "#").close()
            one.until(lambda: not one.online).connect()
        spare.say("barrier")
    assert Disconnected() not in spare.events
    assert caplog.text.count("another program log in as this user") == 1 and caplog.text.count("WARNING") <= 4


def test_a_new_monitor_gets_every_retained_message_of_a_large_fleet(secured, tmp_path):
    names = [f"s{n}" for n in range(1500)]
    broker = secured(plan_file(tmp_path, meters(names), {"total": "sum(*) <= 100"}), tls=False)
    with broker.peer("operator.publish") as publisher:
        for name in names:
            publisher.send(Publish(TOPICS.site(name, "report"), bytes(8000), True))
        publisher.say(TOPICS.roster, bytes(8 * 2**20), True)
    with broker.peer("operator.watch", TOPICS.roster, TOPICS.site("+", "report")) as watcher:
        watcher.until(lambda: len(watcher.heard) == len(names) + 1)
