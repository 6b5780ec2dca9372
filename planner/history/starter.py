"""The starter spec that `init` writes from data files. It can be planned as it stands."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.common.errors import InputError
from broker.common.files import write_atomic
from broker.common.text import escape_control, join_truncated
from planner.history.inspection import Inspection, inspect_table, usual_step
from planner.history.kinds import kind_of_column
from planner.history.load import History, check_size, load_history
from planner.history.paths import DataPaths, as_paths, describe_paths, list_files
from planner.history.starter_limit import MAX_READING, example_constraints
from planner.history.starter_timing import suggest_stale_after, suggest_timers
from sitecheck.core.durations import format_duration
from sitecheck.table.flags import format_options
from sitecheck.table.names import COUNTER_NAME, folded, sensor_name, split_name
from sitecheck.table.options import DETECT, TableOptions

_HOLD_OUT = "25%"  # of a month of data, that is a whole week to test on
_PERIODS_TO_NOTICE = 1.5  # the broker's timeout, and the monitor's less its two seconds of grace
_FLOW = re.compile(r"(\w+?)_to_(\w+)")


class Starter(NamedTuple):
    """A spec's text, notes on the data and on the spec, and the commands that come next."""

    text: str
    notes: list[str]
    commands: list[str]


def write_starter(
    data: DataPaths, spec: Path, options: TableOptions = DETECT, force: bool = False
) -> Starter:
    """Save `make_starter`'s spec. It replaces a file only with `force`, and never one of the data files."""
    try:
        if spec.is_file() and any(file.exists() and spec.samefile(file) for file in list_files(data)):
            raise InputError(
                f"{escape_control(str(spec))}: this is one of the data files. Give -o another name."
            )
        if spec.is_file() and not force:
            raise InputError(
                f"{escape_control(str(spec))}: it exists. Give -o another name, or --force to replace it."
            )
    except OSError as error:
        raise InputError(
            f"{escape_control(str(error.filename))}: {error.strerror}. Check the path."
        ) from None
    starter = make_starter(data, spec, options)
    write_atomic(spec, starter.text)
    return starter


def make_starter(data: DataPaths, spec: Path | None = None, options: TableOptions = DETECT) -> Starter:
    """A starter spec for the files and folders in `data`, read as `options` say. Raises InputError.

    `spec` is where it will be saved, for the commands that it suggests.
    """
    paths = as_paths(data)
    for path in paths:  # the data is read twice here, and again by the next commands
        if os.path.exists(path) and not (path.is_file() or path.is_dir()):
            raise InputError(f"{escape_control(str(path))}: this is a pipe. Save it as a file first.")
    check_size(paths, options)
    found = inspect_table(paths, options)
    filled = [name for name, column in found.columns.items() if column.count]
    history = load_history(paths, {name: name for name in filled}, options)
    numbering = {name for at, name in enumerate(filled) if _numbers_rows(name, history.values[:, at])}
    places = {name: at for at, name in enumerate(filled) if name not in numbering}
    if not places:
        raise InputError(
            f"{found.file}: no column holds readings. See how it was read with `sitebounds inspect`."
        )
    fleet = _fleet_name(paths)
    commands = _commands(paths, spec or Path(f"{fleet}.toml"), options)
    sensors = _sensor_names({name: found.columns[name].unit or "" for name in places})
    steps = [step for at in places.values() if (step := usual_step(history.times[history.given[:, at]]))]
    step = median_high(steps) if steps else None
    keepalive, heartbeat = suggest_timers(step or 0)
    lost, dropped = (format_duration(_PERIODS_TO_NOTICE * seconds) for seconds in (keepalive, heartbeat))
    unused = [
        f"Columns that are not sensors ({reason}): {join_truncated(names, 20)}."
        for reason, names in (
            ("row numbers", [name for name in filled if name in numbering]),
            ("no numbers", [name for name, column in found.columns.items() if not column.count]),
        )
        if names
    ]
    examples = example_constraints(history, sensors, step)
    title = describe_paths([path.name or path for path in paths])
    lines = [
        f"# A starter spec for {title}. Edit the constraints at the end.",
        f"# Then fit a plan without the last {_HOLD_OUT} of the data, and score it on that held-out part:",
        *(f"#   {command}" for command in commands),
        "",
        f"name = {_string(fleet)}  # the fleet; part of every MQTT topic",
        'wire = "compact"  # short binary messages; remove this line to get JSON',
        "# Until a loss is noticed, the verdict rests on the site's last report. Sooner costs more traffic.",
        f'keepalive = "{format_duration(keepalive, exact=True)}"  # a quiet site pings the broker, so a dead one is '
        f"noticed within {lost}",
        f'heartbeat = "{format_duration(heartbeat, exact=True)}"  # it tells the monitor too, so a message that the '
        f"broker drops is noticed within {dropped}",
        *_sensor_lines(found, history, places, sensors),
        *(f"# {sentence}" for sentence in unused),
        *examples.lines,
    ]
    silence = (
        f"A dead node can go unnoticed for about {lost}, and a message that the broker drops for {dropped}. "
        "To notice them sooner, shorten `keepalive` and `heartbeat`."
    )
    notes = [*history.notes, *unused, *examples.notes, silence]
    return Starter("\n".join(lines) + "\n", notes, commands)


def _fleet_name(paths: list[Path]) -> str:
    """The name of the file or folder. For several, the words that their names start with, or else their folder."""
    paths = [Path(os.path.abspath(path)) for path in paths]
    words = zip(*(folded(path.name.split(".")[0]).split("_") for path in paths), strict=False)
    shared = [same[0] for same in takewhile(lambda same: len(set(same)) == 1, words)]
    shared = shared[:1] + list(takewhile(str.isalpha, shared[1:])) if paths[1:] else shared  # less the year
    name = "_".join(shared) or (folded(paths[0].parent.name) if paths[1:] else "")
    return name[:60].strip("_") or "fleet"


def _commands(paths: list[Path], spec: Path, options: TableOptions) -> list[str]:
    plan = spec.parent / f"{spec.stem}.plan.json"
    source, target, *data = (
        f"./{path}" if str(path).startswith("-") else str(path) for path in (spec, plan, *paths)
    )
    histories = [word for path in data for word in ("--history", path)]
    flags = ["\\t" if word == "\t" else word for word in format_options(options)]
    return [
        escape_control(shlex.join(["sitebounds", *words, *flags]))
        for words in (
            ["plan", source, *histories, "--hold-out", _HOLD_OUT, "-o", target],
            ["replay", target, *data],
        )
    ]


def _numbers_rows(name: str, values: NDArray[np.float64]) -> bool:
    """Whether a column only numbers the rows. A name like RECORD allows it to restart and skip now and then."""
    values = values[np.abs(values) < MAX_READING]
    steps = np.abs(np.diff(values))
    # With the name, one step in five may be odd. Without it, 20 steps of 1 are too many to be a reading's.
    if COUNTER_NAME.fullmatch(folded(name)) and (name.isascii() or folded(name)):
        return bool(len(steps) and np.mean(steps == 1) >= 0.8)
    if any(kind_of_column(name, split_name(name)[1])) or np.any(values % 1):
        return False
    return len(steps) >= 20 and bool(np.all(steps == 1)) and len(np.unique(values)) > len(steps)


def _sensor_names(units: dict[str, str]) -> dict[str, str]:
    """A unique sensor name for each column. A column that is a good name keeps it."""
    preferred = {column: sensor_name(column) for column in units}
    counts, pairs = (
        Counter(preferred.values()),
        Counter((preferred[column], units[column]) for column in units),
    )
    for column, base in preferred.items():
        unit = folded(units[column])[:16]
        if unit and column != base and counts[base] > pairs[base, units[column]]:
            preferred[column] = f"{base}_{unit}"
        elif counts[base] > 1 and (phase := re.search(r"[(\[]([ABC])[)\]]", column)):
            preferred[column] = f"{base}_{phase[1].lower()}"
    taken, numbers = {*preferred.values()}, Counter[str]()
    crowded = {base for base, count in Counter(preferred.values()).items() if count > 1}
    names = {}
    for column, base in preferred.items():
        name = base
        while base in crowded and column != base and name in taken:
            numbers[base] += 1
            name = f"{base}_{numbers[base]}"
        names[column] = name
        taken.add(name)
    return names


def _sites(sensors: list[str]) -> dict[str, str]:
    """In a matrix of flows named `A_to_B`, each flow is measured at its origin. Otherwise, no sites."""
    origins = {sensor: found[1] for sensor in sensors if (found := _FLOW.fullmatch(sensor))}
    return origins if len(origins) == len(sensors) >= 2 * len(set(origins.values())) > 2 else {}


def _sensor_lines(
    found: Inspection, history: History, places: dict[str, int], sensors: dict[str, str]
) -> Iterator[str]:
    waits = {
        name: suggest_stale_after(history.times[history.given[:, at]]) or 0 for name, at in places.items()
    }
    usual = median_high([wait for wait in waits.values() if wait] or [0])
    if usual:
        wait = format_duration(usual, exact=True)
        yield f'stale_after = "{wait}"  # a sensor that is silent for longer than this is unknown'
    yield ""
    if sites := _sites(list(sensors.values())):
        yield "# A site is one node. Each flow A_to_B is taken to be measured at A."
    else:
        yield '# Each sensor is its own site. Give sensors that one node reads the same site = "...".'
    yield "# Add min and max where a reading outside them is a fault; the comments show what the data holds."
    yield "[sensors]"
    for name, sensor in sensors.items():
        column = found.columns[name]
        keys = {
            "site": sites.get(sensor),
            "column": None if name == sensor else name,
            "unit": column.unit,
            "stale_after": format_duration(waits[name], exact=True) if waits[name] > usual else None,
        }
        entry = ", ".join(f"{key} = {_string(value)}" for key, value in keys.items() if value)
        table = f"{{ {entry} }}" if entry else "{}"
        yield f"{sensor} = {table}  # {column.min:.6g} to {column.max:.6g}"


def _string(text: str) -> str:
    """A TOML string that reads back as exactly this text."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
