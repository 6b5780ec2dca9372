"""Writes conformance/vectors from the CPython node's answers: python -m tests.conformance.record

Read the difference before committing it. A vector that changes is a change of the protocol.
"""

import json

from conformance.check import FORMAT, GROUPS, Listener
from conformance.cpython_driver import Driver
from sitecheck.core.documents import nullable
from sitecheck.core.exact import float_above, float_below
from sitecheck.core.tracker import KNOWN
from sitecheck.protocol.asks import Ask, RollCall
from sitecheck.protocol.compact import is_update
from tests.conformance.script import Script, beside, plan_with, single
from tests.support import ROOT

METER = {"min": 0, "max": 100}
PAIR = {"x": METER, "y": METER}


def shared(limit=60, **options):
    return plan_with(PAIR, {"total": f"x + 0.5*y + b <= {limit}"}, **options)


def last_report(script):
    driver, listener = Driver(), Listener()
    for event in script.events:
        listener.hear(driver.answer(event))
    return listener.report


def violation(wire):
    script = Script()
    script.connect()
    script.rules("a plan is acknowledged with the entry and a full report", shared(wire=wire), 1)
    script.read("one sensor of two leaves the part unknown", x=1)
    script.read("with both, it promises its quiet interval", y=2)
    script.read("a quiet reading sends nothing", x=5.5)
    script.read("a broken rule is reported at once, with a band", x=70)
    script.read("the same value stays in its band", x=70)
    script.read("leaving the band is reported", x=99, y=90)
    script.read("back within the rule", x=1, y=1)
    script.read("an unreadable sensor withdraws the promise", y=None)
    script.read("a sensor that is not in the plan is ignored", z=1e6)
    script.read("a second violation is a second episode", x=90, y=1)
    return script


def json_reports():
    """Quiet readings, a violation and its bands, in the JSON form."""
    return violation("json")


def compact_reports():
    """The same in the compact form."""
    return violation("compact")


def heartbeats():
    """A quiet node reports once in each heartbeat, here 10 s, give or take a tenth."""
    script = Script()
    script.start(shared(heartbeat="10s"), x=1, y=1)
    script.read("the next comes after 0.2 to 1 heartbeat: not yet", after=1900)
    script.read("by now", after=8200)
    for _ in range(2):
        script.read("later ones come after 0.9 to 1.1 heartbeats: not yet", after=8900)
        script.read("by now", after=2200)
    return script


def bounds():
    """32-bit readings on and beside 64-bit bounds, and a coefficient that no float holds."""
    script = Script()
    constraints = {"tenth": "x <= 0.1", "half": "y >= -0.5", "third": "u/3 + v <= 1"}
    script.start(
        plan_with({name: {"min": -(2**32), "max": 2**32} for name in "xyuv"}, constraints), x=0, y=0, u=0, v=0
    )
    script.read("just below a bound", x=beside(0.1, -1))
    script.read("the 32-bit float nearest to 0.1 is above it", x=single(0.1))
    script.read("no band reaches across the limit of a constraint within one site", x=beside(0.1, -1))
    script.read("on a bound", y=-0.5)
    script.read("just past it", y=beside(-0.5, 1))
    script.read("on it again", y=-0.5)
    script.read("a sum just within its bound", u=beside(3, -1))
    script.read("a sum that is over by less than a 32-bit float can show", u=1.5, v=beside(0.5, 1))
    script.read("large terms that cancel", u=3 * 2**30, v=-(2**30))
    return script


def ranges():
    """A reading outside its declared range is a fault, and is never added up."""
    script = Script()
    script.start(shared(), x=1, y=1)
    script.read("the ends of a range are in it", x=0, y=0)
    script.read("below the range: the sum and the sensor's own part are faulty", y=-999)
    script.read("the other sensor alone breaks the rule", x=90)
    script.read("the faulty sensor becomes unreadable", y=None)
    script.read("both are good again", x=1, y=1)
    script.read("just above the range", y=beside(100, 1))
    return script


def staleness():
    """A reading counts for `stale_after`, here 30 s for x and 60 s for y."""
    script = Script()
    sensors = {"x": METER | {"stale_after": "30s"}, "y": METER | {"stale_after": "60s"}}
    script.start(plan_with(sensors, {"total": "x + b <= 60", "own": "y <= 50"}), x=1, y=1)
    script.read("both are read", after=1899, x=1, y=1)
    script.read("a reading still counts at exactly its age limit", after=30000)
    script.read("and not after it", after=1)
    script.read("the other goes stale too", after=30000)
    script.read("a promise that returns waits for others, until 1 s after the last change", after=500, x=1)
    script.read("but no longer", after=501)
    script.read("a change of state does not wait", after=100, y=1)
    return script


def assumed_ranges():
    """Under `when_unknown = "range"`, an unknown sensor counts as anywhere in its range."""
    script = Script()
    sensors = {"x": METER, "y": {"min": 0, "max": 10}}
    script.start(plan_with(sensors, {"total": "x + y + b <= 100"}, when_unknown="range"), x=1, y=1)
    script.read("the rule holds wherever y is", y=None)
    script.read("the rule is broken wherever y is", x=95)
    script.read("y is back", x=1, y=1)
    script.read("a disproved range goes in a full report, which the broker retains", y=50)
    script.read("a disproved range is not assumed", y=None)
    script.read("a good reading restores it", y=1)
    script.read("so it is assumed again", y=None)
    return script


def rollout():
    """Prepare adds rules, and commit replaces them."""
    script, tight, loose = Script(), shared(30), shared(200)
    script.start(tight, x=50, y=0)
    script.rules("a looser plan is prepared, and the old rule stays in force", loose, 2, commit=False)
    script.rules("a live repeat is answered", loose, 2, commit=False)
    script.rules("a retained repeat is not", loose, 2, commit=False, retained=True)
    script.rules("the commit drops the old rule", loose, 2)
    script.rules("a late prepare changes nothing, but is answered", loose, 2, commit=False)
    script.rules("an older revision is ignored", tight, 1)
    script.rules("a tighter plan is in force from its prepare", tight, 3, commit=False)
    script.read("a reading of a sensor that no plan has yet", z=1)
    moved = plan_with({"x": METER, "z": METER}, {"total": "x + z + b <= 290"})
    script.rules("a commit needs no prepare, and may use that reading", moved, 4)
    script.rules("a site that is retired clears its topics", plan_with(PAIR, {"own": "x <= 1"}, site="c"), 5)
    script.read("and then sends nothing", after=4_000_000, x=1)
    return script


def storage():
    """Rules survive a restart, and none is acknowledged before it is stored."""
    script, tight, loose = Script(), shared(30), shared(200)
    script.start(tight, x=50, y=0)
    script.add("the disk fills", "disk", full=True)
    script.rules("an update that cannot be stored is refused", loose, 2)
    script.add("the disk has room", "disk", full=False)
    script.rules("a prepare is stored", loose, 2, commit=False)
    script.boot("a restart keeps both plans, and no reading")
    script.read("it checks while offline", x=50, y=0)
    script.connect()
    script.add("the stored rules are corrupted", "damage")
    script.boot("so a restart has none")
    script.connect()
    script.rules("a prepare is enforced", loose, 2, commit=False)
    script.read("but older rules may be missing, so the site is not ok", x=1, y=1)
    script.rules("a commit ends the doubt", loose, 2)
    return script


def reconnection():
    """Nothing is sent while offline. A node that keeps being dropped says that it is unsteady."""
    script = Script()
    script.start(shared(), x=1, y=1)
    script.add("the link is lost", "disconnect", after=60000)
    script.read("a violation while offline", x=90)
    script.read("is over before the link is back", x=1)
    for _ in range(2):
        script.connect()
        script.add("the link is lost within 12 s", "disconnect")
    script.connect()
    script.read("after 12 s on one link it is steady again", after=12000)
    return script


def roll_call():
    """A roll call brings the heartbeat forward."""
    script = Script()
    script.start(shared(), x=1, y=1)
    report = last_report(script)
    script.request("a monitor that has the site's state", RollCall((report.table.tag, report.base)).encode())
    script.read("gets a heartbeat within 100 ms", after=101)
    script.request("a monitor that is behind", RollCall((report.table.tag, report.base + 1)).encode())
    script.read("gets a full report", after=101)
    script.request("a new monitor", RollCall(None).encode())
    script.read("gets a full report", after=101)
    script.read("and a second report", after=101)
    return script


def confirm(wire):
    script = Script()
    script.start(shared(wire=wire, confirm=True), x=4, y=3)
    report = last_report(script)
    ask = Ask(report.boot, report.seq, dict.fromkeys(report.promises, 0.7))
    script.request("an ask that names a later report is ignored", ask._replace(seq=99).encode(report.table))
    script.request("an ask narrows the promise to the exact value", ask.encode(report.table))
    script.request("a repeat has no effect", ask.encode(report.table))
    script.read("any change now breaks the promise", x=5)
    script.read("a violation is reported as ever", x=95)
    script.rules("a plan without --confirm", shared(90, wire=wire), 2)
    report = last_report(script)
    script.request("is not asked", ask._replace(seq=report.seq).encode(report.table))
    return script


def json_asks():
    """Asks under `--confirm`, in the JSON form."""
    return confirm("json")


def compact_asks():
    """The same in the compact form."""
    return confirm("compact")


def names():
    """Names outside ASCII. A part's id hashes them as JSON escapes, sorted by code point."""
    script = Script("Süd 1.5%")
    sensors = {"zé": METER, "é": METER, "z": METER}
    script.start(plan_with(sensors, {"Größe": "zé + é + z <= 9"}, site=script.site), zé=1, é=1, z=1)
    script.read("a violation", é=50)
    return script


def block_avg():
    """Optional: the mean over the last complete minute."""
    script = Script()
    script.start(plan_with({"x": METER}, {"demand": 'block_avg(x, "1m") <= 20'}), x=10)
    script.read("the first block was not covered from its start", after=60000 - script.now, x=10)
    script.read("a peak in mid-block", after=30000, x=20)
    script.read("the block's mean is 15", after=30000, x=10)
    script.read("a higher peak", after=15000, x=70)
    script.read("counts only once its block is complete", after=44999)
    script.read("the mean is 55", after=1, x=10)
    script.read("an unreadable stretch leaves the last block as it is", after=10000, x=None)
    script.read("the sensor is back", x=10)
    script.read("but this block is unknown", after=48000)
    script.read("a held reading covers the next", after=60000)
    return script


def increase():
    """Optional: a counter's rise over the trailing minute."""
    script = Script()
    script.start(
        plan_with({"x": {"min": 0, "max": 1000, "rollover": 1000}}, {"use": 'increase(x, "1m") <= 50'}), x=900
    )
    script.read("the window is not full", after=30000, x=910)
    script.read("now it is", after=30000, x=920)
    script.read("a large rise", after=10000, x=990)
    script.read("silence does not end a violation", after=61000)
    script.read("a reading does, once the rise has left the window", x=990)
    script.read("a wrap at 1000 is a rise of 30", after=10000, x=20)
    script.read("with this one, 90", after=10000, x=80)
    script.read("an unreadable counter", x=None)
    script.read("is known again at its next reading, which gives the rise in the gap", x=81)
    script.read("all of that leaves the window", after=61000, x=81)
    script.read("a spike looks like a rise", after=5000, x=400)
    script.read("until the counter takes it back", after=5000, x=82)
    return script


SCENARIOS = (
    *(json_reports, compact_reports, heartbeats, bounds, ranges, staleness, assumed_ranges, rollout, storage),
    *(reconnection, roll_call, json_asks, compact_asks, names, block_avg, increase),
)


def free_the_bands(report, checker):
    """Replace each interval that a node may choose with what it must hold."""
    for group in report.keys() & set(GROUPS):
        for part, interval in report[group].items():
            tracker = checker._trackers[part]
            if tracker.bare and tracker.quality is KNOWN:
                value = [tracker.value, tracker.value]
            else:
                value = [nullable(float_below(tracker.least)), nullable(float_above(tracker.most))]
            is_quiet = interval == list(map(nullable, tracker.part.quiet)) and tracker._loan is None
            if not is_quiet and interval != value:
                report[group][part] = {"holds": value}


def record(scenario):
    driver, listener, steps = Driver(), Listener(), scenario().steps
    for step in steps:
        answer = driver.answer(step["event"])
        step["expect"] = listener.hear(answer)
        sent = [
            bytes.fromhex(message["hex"]) for message in answer["messages"] if message["topic"] != "outbox"
        ]
        for message, payload in zip(step["expect"]["messages"], sent, strict=True):
            if "report" in message:
                free_the_bands(message["report"], driver.node.checker)
                message["example"] = (
                    {"hex": payload.hex()} if is_update(payload) else {"text": payload.decode()}
                )
    head = json.dumps({"format": FORMAT, "description": scenario.__doc__})[:-1]
    return head + ', "steps": [\n' + ",\n".join(map(json.dumps, steps)) + "\n]}\n"


if __name__ == "__main__":
    for scenario in SCENARIOS:
        (ROOT / "conformance" / "vectors" / f"{scenario.__name__}.json").write_text(record(scenario))
