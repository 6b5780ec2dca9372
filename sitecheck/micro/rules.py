"""Rule updates, and the inputs and parts that their plans describe.

An update is kept as its message, which is its smallest form, and is parsed again when it is needed.
A message that is malformed raises ValueError or KeyError. So does a plan that a board cannot honour.
"""

from typing import Any

from .document import digest, fields, items, pairs, quote, string
from .exact import ANYTHING, BITS, INF, ONE, Interval, above, below, coefficient, number, product
from .part import Input, Part, overlap

NO_HASH = "0"
_NEWEST_FORMAT = 3
_ID_CHARACTERS = "0123456789abcdefghijklmnopqrstuvwxyz"
_MESSAGE_KEYS = ("topic", "path", "availability", "timestamp", "where", "require", "values")


def milliseconds(text: bytes) -> int:
    """A JSON number of seconds, to the nearest millisecond."""
    return number(text) * 1000 + ONE // 2 >> BITS


def read_revision(message: bytes) -> tuple[int, str]:
    """The revision of an update. It is near the start, so the rest of the message may be missing."""
    start = message.index(b"[", message.index(b'"revision"'))
    count, plan = items(message[start : message.index(b"]", start) + 1])
    revision = int(count.decode()), string(plan)
    if not (0 <= revision[0] < 1 << 53 and 0 < len(revision[1]) <= 32) or revision[1].strip(_ID_CHARACTERS):
        raise ValueError("its revision is malformed")  # a report that repeated it would be refused
    return revision


class RuleMessage:
    """From the operator: prepare these rules, or commit to them. With no plan, it retires the site."""

    def __init__(self, message: bytes) -> None:
        self.message, found = message, fields(message)
        if not 1 <= int(found["format"].decode()) <= _NEWEST_FORMAT:
            raise ValueError("its format is newer than this board reads. Copy a new bundle to it")
        if int(found["format"].decode()) >= 3:
            from .keys import check_keys

            check_keys(found)
        self.owner = string(found["fleet"]), string(found["site"])
        self.revision = read_revision(b'"revision"' + found["revision"])
        self.commit = {"prepare": False, "commit": True}[string(found["step"])]
        self.compact = {"json": False, "compact": True}[string(found.get("wire", b'"json"'))]
        self.confirm = found["confirm"] == b"true"
        self.heartbeat = number(found["heartbeat"])
        if not ONE // 10 <= self.heartbeat <= 86400 * ONE:
            raise ValueError("its heartbeat is out of range")
        self.keepalive = int(found.get("keepalive", b"0").decode())
        if "keepalive" in found and not 0 < self.keepalive <= 0xFFFF:
            raise ValueError("its keepalive is out of range")
        self.retires = self.commit and found["plan"] == b"null"
        self.digest = NO_HASH if self.retires else digest(found["plan"])
        fields(found["entry"])

    def entry(self) -> bytes:
        """The site's piece of the roster, as it publishes it."""
        found = fields(self.message)
        entry = fields(found["entry"])
        entry["format"], entry["revision"] = found["format"], found["revision"]
        return b"{" + b",".join(quote(key).encode() + b":" + text for key, text in entry.items()) + b"}"


class Layout:
    """The inputs and parts of some updates' plans, joined together. Where plans differ, the safer one stands."""

    def __init__(self) -> None:
        self.inputs: dict[str, Input] = {}
        self.sensors: list[Input] = []
        self.windows: list[Input] = []
        self.parts: list[Part] = []
        self._parsed: dict[tuple[Any, bytes], Any] = {}

    def release(self) -> None:
        """Let go of everything. MicroPython's collector may take a stale word on the stack for a reference."""
        for held in (self.inputs, self.sensors, self.windows, self.parts, self._parsed):
            held.clear()

    def fill(self, updates: list[RuleMessage]) -> None:
        """Read the updates' plans."""
        for update in updates:
            if not update.retires:
                self._add_plan(fields(fields(update.message)["plan"]))
        self._parsed.clear()
        for source in self.windows:
            sensor = source.window.sensor
            source.range = (0, INF) if source.window.trailing else sensor.range
            source.span = (0, INF) if source.window.trailing else sensor.span
        for part in self.parts:
            ends = [product(factor, source.range) for source, factor in part.terms]
            bare = part.bare()
            part.span = (
                bare.range if bare else (below(sum(e[0] for e in ends)), above(sum(e[1] for e in ends)))
            )
            part.quiet = part.span
            for _, bounds, _ in part.rules:
                part.quiet = overlap(part.quiet, bounds)

    def _once(self, read: Any, text: bytes) -> Any:
        """Equal numbers share one object, since a plan repeats most of its numbers."""
        key = read, text
        if key not in self._parsed:
            self._parsed[key] = read(text)
        return self._parsed[key]

    def _add_plan(self, plan: dict[str, bytes]) -> None:
        settings, windows = fields(plan.pop("sensors", b"{}")), fields(plan.get("windows", b"{}"))
        ranges: dict[str, Interval] = {}  # this plan's, for each sensor that it reads
        for text in items(plan["rules"]):
            rule = fields(text)
            terms = sorted(pairs(rule["terms"]))
            for name, _ in terms:
                window = list(items(windows[name])) if name in windows else None
                sensor = string(window[1]) if window else name
                if sensor not in ranges:
                    ranges[sensor] = ANYTHING
                    self._add_sensor(sensor, settings.get(sensor, b"{}"))
                if window:
                    self._add_window(name, self.inputs[sensor], string(window[0]), window[2])
            self._add_rule(rule, self._part(terms), ranges)
        for name, bounds in ranges.items():
            source = self.inputs[name]
            low, high = source.span
            source.range = overlap(source.range, bounds)
            source.span = bounds if low > high else (min(low, bounds[0]), max(high, bounds[1]))

    def _add_sensor(self, name: str, text: bytes) -> None:
        if name not in self.inputs:
            self.inputs[name] = sensor = Input(name)
            sensor.span = INF, 0  # empty, until a plan gives its range
            self.sensors.append(sensor)
        sensor, settings = self.inputs[name], fields(text)
        for key in _MESSAGE_KEYS:
            if key in settings:
                raise ValueError(
                    f"a board takes readings from its program. Remove `{key}` from sensor {name}"
                )
        stale_after = settings.get("stale_after", b"900")
        if stale_after != b'"never"':
            sensor.stale_after = min(sensor.stale_after, milliseconds(stale_after))
        if settings.pop("assume_range", b"") != b"true":
            sensor.assume_range = False
        if settings or sensor.settings:
            sensor.settings = text

    def _add_window(self, name: str, sensor: Input, function: str, seconds: bytes) -> None:
        from .windows import BlockAverage, Increase

        length = milliseconds(seconds)
        if function not in ("block_avg", "increase") or length < 1000 or number(seconds) % ONE:
            raise ValueError(f"a board has only block_avg and increase, over whole seconds. Replace {name}")
        if name not in self.inputs:
            self.inputs[name] = Input(name)
            self.windows.append(self.inputs[name])
        if function == "block_avg":
            self.inputs[name].window = BlockAverage(sensor, length)
        else:
            settings = fields(sensor.settings or b"{}")
            rollover, rate = (number(settings.get(key, b"0")) for key in ("rollover", "max_hourly_rise"))
            self.inputs[name].window = Increase(sensor, length, rollover, rate)

    def _part(self, terms: list[tuple[str, bytes]]) -> Part:
        if not terms:
            raise ValueError("a rule has no terms")
        listed = ",".join(f"[{quote(name)},{text.decode()}]" for name, text in terms)
        id = digest(f"[{listed}]".encode())[:12]
        for part in self.parts:
            if part.id == id:
                return part
        self.parts.append(
            Part(id, [(self.inputs[name], self._once(coefficient, text)) for name, text in terms])
        )
        return self.parts[-1]

    def _add_rule(self, rule: dict[str, bytes], part: Part, ranges: dict[str, Interval]) -> None:
        bounds = self._once(_read_bounds, rule["min"] + b" " + rule["max"])
        if rule["constraint"] == b"null":
            sensor = part.bare()
            if not sensor or any(
                t != b"null" and number(t) != number(t, True) for t in (rule["min"], rule["max"])
            ):
                raise ValueError("a board needs a sensor's min and max to be 0, or at least 1e-32 in size")
            ranges[sensor.name] = overlap(ranges[sensor.name], bounds)
            added = "range of " + sensor.name, bounds, False
        else:
            added = string(rule["constraint"]), bounds, rule.get("whole") != b"true"
            part.promised = True
        if added not in part.rules:
            part.rules += (added,)
        if "band" in rule:
            band = self._once(_read_band, rule["band"])
            part.band = min(part.band or band, band)


def _read_bounds(text: bytes) -> Interval:
    """A bound that is off the grid moves inward, so the rule is never looser than the plan's."""
    low, high = text.split()
    return ANYTHING[0] if low == b"null" else number(low, True), INF if high == b"null" else number(high)


def _read_band(text: bytes) -> tuple[int, ...]:
    sizes = fields(text)
    linger = number(sizes["linger"]) if "linger" in sizes else INF
    return number(sizes["ahead"]), number(sizes["behind"]), linger, number(sizes.get("steady", b"0"))
