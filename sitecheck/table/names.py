"""What a column's name says: its role, its unit, and the sensor name that it becomes.

The patterns that end in `_NAME` take a `folded` heading.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

from broker.common.text import join_truncated, suggest
from sitecheck.core.documents import quote
from sitecheck.table.diagnostics import Diagnostics

MAX_NAME = 300  # characters; a longer heading is cut, so that it cannot swell every message
_TIME_WORDS = (
    "time|date|datetime|timestamp|stamp|ts|tst|t|epoch|unix|unixtime|utc|elapsed|millis|seconds|last_changed|"
    "last_updated|created_at|datum|zeit|uhrzeit|zeitstempel|zeitpunkt|tijd|tijdstip|fecha|hora|heure|"
    "horodate|horodatage|data|ora|tid|czas|yyyymmdd\\w*"
)
TIME_NAME = re.compile(rf"(?:\w+_)?(?:{_TIME_WORDS})(?:_\w+)?")
_TIME_QUALIFIERS = r"s|sec|secs|ms|us|ns|m|min|minutes|h|hours|d|days|local|gmt|start|end|mess|in|since|of"
ONLY_TIME_NAME = re.compile(
    rf"(?:(?:{_TIME_QUALIFIERS})_)?(?:{_TIME_WORDS})(?:_(?:{_TIME_WORDS}|{_TIME_QUALIFIERS}))*"
)
COUNTER_NAME = re.compile(
    r"|record|rec|recno|index|idx|no|nr|n|id|entry_id|row|line|scan|sample|seq|table|unnamed_0|column_1"
)
VALUE_NAME = re.compile(
    r"(\w+_|var|tag)?(value|val|state|reading|wert|messwert|valeur|valor|valore|waarde)|volume"
)
UNIT_NAME = re.compile(r"units?|unit_of_measure(ment)?|uom|eenheid|einheit|unite|unidad|unita")
KEY_NAME = re.compile(  # over the names of sensors
    r"(entity|statistic|sensor|device|tag|metric|series|channel|field|measurement|variable|var|parameter|point|"
    r"item|signal|topic|stations?|stn|site|location|meter|node|host|room|zone|register|mote|feed|messstelle|"
    r"kanal|capteur)_?(?P<suffix>id|name|code|no|number|key|type)?|name|key"
)
SERIAL_NAME = re.compile(  # over numbers that identify something, and measure nothing
    r"(\w+_)?(serial\w*|s_?n|mpan|mprn?|mpxn|nmi|icp|ean|pod|pdl|cups|prm|esiid|imei|dev_?eui|mac)"
    r"(_(id|no|nr|number|code|core|address))?|\w+nummer|\w*zahlpunkt\w*|numero_\w+|"
    r"(\w+_)?(meter|zahler|device|logger|account|customer|contract|premises?|service|site|station|sensor)"
    r"_?(id|no|nr|num|number|ref|reference)"
)
DEVICE_NAME = re.compile(
    rf"{SERIAL_NAME.pattern}|id|(building|plant|asset|machine|feeder|circuit|inverter|charger|logger|probe|"
    r"appliance|equipment|customer|account|anlage|gerat|zahler|standort|compteur|contador)_?(id|name)?"
)
STATUS_NAME = re.compile(  # over labels that describe a reading
    r"\w*(status|quality|flag|qualifier|comment|remark|health|tarif|tarief|estimat|validat)\w*|"
    r"\w*(note|event|evt|message|msg|mode)s?(_(type|text|code))?|"
    r"(\w+_)?(cost|price|rate|band|tou|season|shift|weekday|read(ing)?_?(type|method|source))(_\w+)?"
)
STATE_WORD = re.compile(  # the labels themselves, as they are written
    r"on|off|open|closed?|true|false|yes|no|good|bad|ok|start|stop(ped)?|running|idle|"
    r"(\w+[- ]?)?peak|shoulder|day|night|[hn]t|actual|estimated?|substituted?|measured|manual",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(?:(?:[kcdm]?m|ft|in)\^?[23²³]|"
    r"[kMGmµμunhcd]?(?:W|Wh|V|A|Ah|VA|VAh|[vV][aA][rR]h?|Hz|Pa|bar|g|m|l|L|s|J|S|Ohm|Ω|B|bit|mol|N)|"
    r"[°º] ?[CF]?|[Dd]eg(?:rees)? ?[CF]?|[CFK%]|% ?RH|pp[mbt]|psi|rpm|lu?x|dB[Am]?|[Vv]olts?|[Aa]mps?|"
    r"[Ww]atts?|cfs|gpm|mph|ft|in|min|h|d|t|pH|NTU|TS|RN|kwh|KWH|KW|units?)"
    r"(?:/[\w^µ²³]{1,6}){0,2}"
)
_BRACKETED = re.compile(r"\[([^\[\]]{0,20})\]|\(([^()]{0,20})\)")
_PHASE = re.compile(r"[ABCNRST]|L[123](-?(L[123]|N))?|[Pp]hase ?\w")
_SERIAL = re.compile(r"\(?LGR S/N.*")
_LETTERS = str.maketrans({"ß": "ss", "ø": "o", "æ": "ae", "ł": "l", "đ": "d", "œ": "oe", "µ": "u"})
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u2060\ufeff"))
_SENSOR = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,99}")


@lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """A name as lower-case ASCII words, joined by underscores."""
    text = unicodedata.normalize("NFKD", name[:200].lower().translate(_LETTERS))
    return "_".join(re.findall(r"[a-z0-9]+", "".join(c for c in text if not unicodedata.combining(c))))


def is_serial(cell: str) -> bool:
    """Whether a cell could be a serial number. Shorter numbers are usually readings."""
    return len(cell) >= 6 and cell.isalnum()


def names_an_id(word: str) -> bool:
    """Whether a folded heading is one that identifiers usually have."""
    return bool(KEY_NAME.fullmatch(word)) or word in ("id", "index") or word.endswith("_id")


def is_unit(cell: str) -> bool:
    """Whether a header cell is a unit and nothing else."""
    return bool(_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell))


def split_name(column: str) -> tuple[str, str]:
    """A column's name without its unit or logger serial, and the unit."""
    name = _SERIAL.sub("", column).translate(_WIDE_BRACKETS).strip() or column
    bracketed = [((found[1] or found[2] or "").strip(), found) for found in _BRACKETED.finditer(name)]
    # In `Power (A) [kW]` and `Current (B) (A)`, the first letter is a phase.
    bracketed.sort(
        key=lambda pair: (
            not _UNIT.fullmatch(pair[0]),
            bool(_PHASE.fullmatch(pair[0])),
            pair[0] in tuple("BCNS"),
        )
    )
    for unit, found in bracketed:
        before, _, word = name[: found.start()].rstrip().rpartition(" ")
        if _PHASE.fullmatch(unit) and _UNIT.fullmatch(word) and re.search("[WV]", word):  # `Energy Wh (A)`
            return f"{before or word} {name[found.start() :]}", word
        if _UNIT.fullmatch(unit) or (found[1] and not unit.isdigit() and not _PHASE.fullmatch(unit)):
            return (name[: found.start()] + name[found.end() :]).strip() or name, unit
    before, _, after = name.rpartition(",")
    return (before, after.strip()) if before and _UNIT.fullmatch(after.strip()) else (name, "")


def units_in_names(names: list[str]) -> list[str]:
    """The unit that each name states. Beside `Voltage (B)`, the A of `Voltage (A)` is a phase."""
    split = [split_name(name) for name in names]
    phased = {stem for stem, unit in split if unit == "A"} & {stem for stem, unit in split if unit == "B"}
    phased |= {name[:-3].strip() for name in names if name.endswith("(R)")}
    return ["" if stem in phased and _PHASE.fullmatch(unit) else unit for stem, unit in split]


def unique(names: list[str]) -> list[str]:
    """Number every name that repeats, the first too, so that a spec cannot take one for the other."""
    counts, seen = Counter(names), Counter[str]()
    result = []
    for name in names:
        label = name
        while counts[name] > 1 and label in counts:
            seen[name] += 1
            label = f"{name} #{seen[name]}"
        result.append(label)
    return result


def unnumbered(name: str) -> str:
    """A name as it was before `unique`."""
    return re.sub(r" #\d+$", "", name)


def sensor_name(column: str) -> str:
    """The name that a column gets in a starter spec, unless two columns would get the same."""
    name = column
    if not _SENSOR.fullmatch(name):
        name = folded(split_name(column.removeprefix("sensor."))[0])[:80].rstrip("_")
    if not _SENSOR.fullmatch(name) or name in ("sum", "mean", "abs"):
        return f"sensor_{name}".rstrip("_")
    return name


def find_column(flag: str, typed: str, names: Sequence[str], diagnostics: Diagnostics) -> int:
    """The place of the column that a flag names, by its name or its number from 1."""
    for same in (str, loose_name):
        if places := [at for at, name in enumerate(names) if same(name) == same(typed)]:
            return places[0]
    if typed.isdecimal() and len(typed) < 10 and 1 <= int(typed) <= len(names):
        return int(typed) - 1
    hint = suggest(typed, names) or f" The columns are {join_truncated(names)}."
    raise diagnostics.fault(f"{flag}: there is no column {quote(typed)}.{hint}")


def with_a_column(wanted: Mapping[str, str], columns: Sequence[str]) -> dict[str, str]:
    """The sensors for which `match_columns` finds some column."""
    loose, derived = {*map(loose_name, columns)}, {*map(sensor_name, columns)}
    return {
        name: given for name, given in wanted.items() if loose_name(given or name) in loose or name in derived
    }


def match_columns(wanted: Mapping[str, str], columns: Sequence[str], diagnostics: Diagnostics) -> list[int]:
    """The place of each sensor's column."""
    exact = {column: at for at, column in enumerate(columns)}
    if all(column in exact for column in wanted.values()):
        return [exact[column] for column in wanted.values()]
    loose: dict[str, list[int]] = {}
    derived: dict[str, list[int]] = {}
    for at, column in enumerate(columns):
        loose.setdefault(loose_name(column), []).append(at)
        derived.setdefault(sensor_name(column), []).append(at)
    places, absent, renamed = [], [], []
    for sensor, given in wanted.items():
        column = given or sensor
        found = (
            [exact[column]] if column in exact else loose.get(loose_name(column)) or derived.get(sensor, [])
        )
        if len(found) > 1:
            both = " or ".join(quote(columns[at]) for at in found[:3])
            raise diagnostics.fault(
                f"sensor {quote(sensor)} could be column {both}. Set its `column` in the spec."
            )
        if not found:
            absent.append(sensor)
        elif column != sensor and loose_name(column) != loose_name(columns[found[0]]):
            renamed.append(f"{sensor} from {quote(columns[found[0]])}")
        places += found
    if absent:
        column = wanted[absent[0]] or absent[0]
        hint = suggest(column, columns) or f" The columns are {join_truncated(columns)}."
        others = f" Also without a column: {join_truncated(absent[1:])}." if absent[1:] else ""
        raise diagnostics.fault(
            f"there is no column {quote(column)} for sensor {quote(absent[0])}.{hint} "
            f'Give the sensor column = "..." in the spec.{others}{diagnostics.doubts}'
        )
    if renamed:
        diagnostics.note(
            f"The spec's `column` is not in the file, so sensors were read by name: {join_truncated(renamed)}."
        )
    return places


@lru_cache(maxsize=1024)
def tidy_name(name: str) -> str:
    """A name with accents and spaces in one form, and without invisible marks."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return " ".join(name.strip("\0").split())


def loose_name(name: str) -> str:
    """A name with case, spacing and Unicode form ignored, for matching."""
    return tidy_name(unicodedata.normalize("NFKC", name).casefold())
