"""Long tables: which columns name the sensor and hold the reading, and how they become a column for each sensor."""

from collections.abc import Iterator
from typing import NamedTuple

from broker.common.text import join_truncated, pluralize
from sitecheck.core.documents import quote
from sitecheck.table.body import Body
from sitecheck.table.cells import MAX_COLUMNS, TIME_KINDS, kind_of
from sitecheck.table.diagnostics import Diagnostics, LineCounter
from sitecheck.table.flags import choice
from sitecheck.table.header import Header
from sitecheck.table.keys import find_keys
from sitecheck.table.names import (
    COUNTER_NAME,
    KEY_NAME,
    MAX_NAME,
    UNIT_NAME,
    VALUE_NAME,
    find_column,
    loose_name,
    tidy_name,
    unique,
)
from sitecheck.table.options import PackedRow, TableOptions
from sitecheck.table.order import RowOrder, check_held
from sitecheck.table.shape import Shape
from sitecheck.table.values import Values, Words

_Key = tuple[str, ...]


class Long(NamedTuple):
    """The places of the columns that name a sensor, hold its readings, and give its unit."""

    keys: list[int]
    values: list[int]
    unit: int | None


def time_runs_across(names: list[str]) -> bool:
    """Whether most column names are dates or times."""
    return sum(kind_of(name) in TIME_KINDS for name in names) >= max(3, len(names) / 2)


def find_layout(
    shape: Shape, body: Body, order: RowOrder, options: TableOptions, diagnostics: Diagnostics
) -> Long | None:
    """The roles of a long table's columns, or None for a wide one."""
    names = shape.header.names
    layout = choice("--layout", options.layout, {"wide": "wide", "long": "long"})
    keys = [find_column("--name-column", typed, names, diagnostics) for typed in options.name_column]
    values = [find_column("--value-column", typed, names, diagnostics) for typed in options.value_column]
    if layout == "wide" and (keys or values):
        raise diagnostics.fault(
            "--name-column and --value-column are for long files. Leave out --layout wide."
        )
    asked = layout == "long" or bool(keys or values)
    if layout is None and time_runs_across(names):
        raise diagnostics.fault(
            "time runs across the columns, and should run down the rows. Export it that way, "
            "or give --layout wide to read each column as a sensor.",
            shape.header.line,
        )
    if layout == "wide" or (body.clock is None and not asked):
        return None
    taken = {*body.time_places, *keys, *values}
    taken = {*body.time_places, *(body.clock.end if body.clock else ()), *keys, *values}
    free = [at for at, kind in enumerate(shape.kinds) if at not in taken and kind not in TIME_KINDS]
    numbers, value = _reading_columns(shape, free)
    if not keys:
        measured = [at for at in numbers if not KEY_NAME.fullmatch(shape.words[at])]
        others = [at for at in free if [at] != (values or value or measured) and at not in value]
        keys = find_keys(
            shape, body, order, others, diagnostics, unnamed=asked or bool(value and not measured[1:])
        )
        if asked and not keys:
            keys = [at for at in others if shape.kinds[at] == "text" and len(set(shape.column(at))) > 1][:1]
    values = values or value or [at for at in numbers if at not in keys and not shape.is_identifier(at)]
    values = values or [at for at in free if shape.kinds[at] == "blank" and at not in keys]
    if keys and values:
        return _long(shape, keys, values, body, diagnostics)
    if asked:
        lack = "holds numbers. Give --value-column" if keys else "names the sensors. Give --name-column"
        raise diagnostics.fault(f"no column {lack}: one of {join_truncated(names)}.")
    return None


def _reading_columns(shape: Shape, free: list[int]) -> tuple[list[int], list[int]]:
    """The columns of numbers, and the one that its heading calls the value, if there is just one."""
    kinds, words = shape.kinds, shape.words
    numbers = [at for at in free if kinds[at] == "number" and not COUNTER_NAME.fullmatch(words[at])]
    measured = [at for at in numbers if not KEY_NAME.fullmatch(words[at])]
    value = [at for at in free if VALUE_NAME.fullmatch(words[at])]
    if measured:  # a text `state` is the reading only where nothing else could be
        value = [at for at in value if at in measured]
    qualified = measured[1:] and any(
        "_" in words[at] for at in value
    )  # `max_value` is one reading of several
    return numbers, [] if value[1:] or qualified else value


def _long(shape: Shape, keys: list[int], values: list[int], body: Body, diagnostics: Diagnostics) -> Long:
    unit = next((at for at, word in enumerate(shape.words) if UNIT_NAME.fullmatch(word)), None)
    used = {*body.time_places, *keys, *values, unit}
    if unused := [name for at, name in enumerate(shape.header.names) if at not in used]:
        diagnostics.note(
            f"Columns not used: {join_truncated(unused)}. To use one, give --name-column or --value-column."
        )
    return Long(keys, values, unit)


def wide_columns(
    shape: Shape, body: Body, options: TableOptions, diagnostics: Diagnostics
) -> tuple[list[int], list[int]]:
    """The places of a wide table's readings, and those of its identifiers."""
    names, end = shape.header.names, body.clock.end if body.clock else ()
    others = [at for at in range(len(names)) if at not in body.time_places]
    places = [at for at in others if shape.kinds[at] not in TIME_KINDS and at not in end]
    if len(places) < len(others):
        unused = join_truncated([names[at] for at in sorted({*others} - {*places})])
        diagnostics.note(f"Columns of times not used: {unused}. To use one, give --time-column.")
    ids = [at for at in places if not options.layout and shape.is_identifier(at)]
    if not ids or len(ids) == sum(shape.kinds[at] in ("number", "blank") for at in places):
        return places, []
    unused = join_truncated([names[at] for at in ids])
    diagnostics.note(f"Columns of identifiers not used: {unused}. To read them, give --layout wide.")
    return sorted({*places} - {*ids}), ids


class Pivot:
    """The sensors of a long table. `sources` gives each one's key and the column of its readings."""

    def __init__(self, body: Body, header: Header, long: Long, diagnostics: Diagnostics) -> None:
        self._body, self._long, self._diagnostics = body, long, diagnostics
        self._reach = max(*long.keys, *long.values, long.unit or 0) + 1
        units: dict[_Key, str] = {}
        nameless = LineCounter()
        for line, (_, stamp, _), cells in body.rows(self._reach):
            key = self._key(cells)
            if not any(key):
                nameless.add(line, stamp)
            elif not units.get(key):
                units[key] = "" if long.unit is None else cells[long.unit].strip()
                if len(units) * len(long.values) > MAX_COLUMNS:
                    problem = f"more than the limit of {MAX_COLUMNS:,} sensors. Check --name-column."
                    raise diagnostics.fault(problem, line)
        if not units:
            raise diagnostics.fault("the column that should name the sensors is blank. Check --name-column.")
        if nameless.count:
            diagnostics.note(
                f"Skipped {pluralize(nameless.count, 'row')} with no sensor name {nameless.where}."
            )
        self.sources = [(key, at) for key in units for at in long.values]
        self.units = [units[key] or header.units[at] for key, at in self.sources]
        self.columns = unique([self._name(key, header.names[at]) for key, at in self.sources])
        self._note_near_names()

    def _note_near_names(self) -> None:
        seen: dict[str, str] = {}
        for name in self.columns:
            other = seen.setdefault(loose_name(name).replace(". ", " ").rstrip("."), name)
            if other != name:
                self._diagnostics.doubt(
                    f"{quote(other)} and {quote(name)} are nearly one name, but were kept apart."
                )
                return

    def _key(self, cells: list[str]) -> _Key:
        return tuple(map(tidy_name, map(cells.__getitem__, self._long.keys)))

    def _name(self, key: _Key, value: str) -> str:
        name = " ".join(" ".join(key).removeprefix("=").strip('"').split())[:MAX_NAME]
        if self._long.keys == [self._long.unit]:
            return f"{value} ({name})"
        return name if len(self._long.values) == 1 else f"{name} {value}"

    def rows(self, places: list[int], values: Values, words: list[Words]) -> Iterator[PackedRow]:
        """The rows for the columns at `places`. A sensor's second reading at one time starts another row."""
        targets: dict[_Key, list[tuple[int, int, str]]] = {}
        for slot, place in enumerate(places):
            key, at = self.sources[place]
            targets.setdefault(key, []).append((slot, at, self.columns[place]))
        moments: dict[tuple[float, int], tuple[str, bool, dict[int, float]]] = {}
        turns: dict[tuple[float, int], int] = {}
        again, readings = LineCounter(), 0
        for line, (time, stamp, known), cells in self._body.rows(self._reach):
            # Every time gets its row, so that all callers see the same rows whichever sensors they want.
            row = moments.get((time, 0)) or moments.setdefault((time, 0), (stamp, known, {}))
            for slot, at, name in targets.get(self._key(cells), ()):
                value = values.cell(cells[at], at, name, line, words[slot])
                if value is None:
                    continue
                if slot in row[2]:
                    turn = turns[time, slot] = turns.get((time, slot), 0) + 1
                    moments.setdefault((time, turn), (stamp, known, {}))[2][slot] = value
                    again.add(line, f"{name} at {stamp}")
                else:
                    row[2][slot] = value
                readings += 1
            check_held(len(moments), readings, self._diagnostics)
        if again.count:
            self._diagnostics.note(
                f"Kept {pluralize(again.count, 'further reading')} of a sensor at one time, in extra rows "
                f"{again.where}. If they are different sensors, give every --name-column."
            )
        clock = self._body.clock
        timed = [
            (
                clock.in_zone(time, turn > 0) if clock and clock.zone and not known else time,
                turn,
                stamp,
                found,
            )
            for (time, turn), (stamp, known, found) in moments.items()
        ]
        for time, _, stamp, found in sorted(timed, key=lambda row: row[:2]):
            slots = sorted(found)
            yield PackedRow(time, stamp, [found[slot] for slot in slots], slots)
