"""What a column measures, as far as its unit and its name say, and which columns may be added together."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitecheck.table.names import folded, split_name

# Words in a column's name, in several languages, and units that are written as words of a name.
_WORDS = {
    "power factor": r"pf|power_factor|cos_?phi",
    "reactive power": r"reactive|blind\w*|k?varh?",
    "apparent power": r"apparent|schein\w*|k?vah?",
    "energy": r"energ(y|ie|ia)|[kmg]?wh",
    "power": r"power|pwr|\w*leistung|puissance|potencia|potenza|vermogen|watts?|[km]w",
    "voltage": r"volt(s|age|aje)?|\w*spannung|tension|tensione|spanning|v(rms|ac|dc|bat+)",
    "current": r"current(?!_[a-z]{4})|amps?|amperes?|strom|courant|corriente|corrente|stroom|irms",
    "frequency": r"freq(uency|uenz|uence)?|hz",
    "temperature": r"temp|\w*temperat[uo]+r[ea]?|thermocouple|deg_?[cf]|dew_?point",
    "humidity": r"hum|humid(ity|ite)|humedad|\w*feuchte|\w*feuchtigkeit|rh",
    "pressure": r"press(ure|ion|ione)?|presion|\w*druck|[hk]pa|m?bar|psi",
    "flow": r"(in|out)?flow(rate)?|durchfluss|debit|caudal",
    "level": r"level|pegel|niveau|depth",
    "volume": r"volumen?|m3|lit(re|er)s",
    "speed": r"speed|rpm|drehzahl",
    "signal": r"rssi|snr|linkquality|lqi",
    "battery": r"soc|battery$",
    "CO2": r"co2",
    "light": r"lux|illuminance",
    "price": r"price|cost|tariff|preis",
    "state": r"status|state|mode|alarm|flag",
}
_QUANTITIES = {name: re.compile(rf"(^|_)({words})\d*(_|$)") for name, words in _WORDS.items()}
_SYMBOLS = {"p": "power", "u": "voltage", "v": "voltage", "i": "current", "t": "temperature"}
_UNIT_WORD = re.compile(  # in a folded name, perhaps before a number or a word such as `avg`
    r"(?:^|_)([kmg]?wh?|[km]?[va]h?|k?varh?|[hkm]?pa|m?bar|psi|m3(?:_?[hsd])?|l_?p?(?:[hsm]|min)|gpm|cf[sm]|"
    r"[kmg]?bps|[cm]m|ft|kg|pp[mb]|deg_?[cf]|celsius|fahrenheit)(?:_(?:\d+|avg|mean|min|max))?$"
)
_LETTER_UNITS = {"temperature": ("c", "f", "k"), "level": ("m",), "volume": ("l",)}
_SUMMED_QUANTITIES = {"", "reactive power", "apparent power", "energy", "power", "current", "flow", "volume"}
_AVERAGED_UNIT = re.compile(
    r"[°º].*|deg.*|[cfk]|%.*|k?v|volts?|hz|[hkm]?pa|m?bar|psi|pp[mb]|.g/m.*", re.IGNORECASE
)
_NUMBERING = re.compile(r"\d+|(?<![a-z])(phs|phase)?[a-z](?![a-z])")  # pump 2, zone B, phsA
_DIGITS = re.compile(r"\d+([a-z]$)?")  # with no unit, F_1 and S_1 may be a flow and a state
_MIN_LIKE = 5  # this many columns that name no quantity are taken for like things, such as plugs or districts
_SIZE_RATIO = 30  # loads in one unit seldom differ by more, while W and kW differ by 1,000
_STEADY = 0.02  # standard deviation over mean, below which a column is a level rather than a load


class Kind(NamedTuple):
    """What a column measures. Either part is blank if the file does not say."""

    unit: str
    quantity: str

    @property
    def averaged(self) -> bool:
        """Whether a mean makes sense where a sum does not, as for temperatures."""
        return bool(_AVERAGED_UNIT.fullmatch(self.unit)) or self.quantity not in _SUMMED_QUANTITIES


def _split_words(name: str) -> str:
    """`FlowRate` as `Flow Rate`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)


def quantity_of(column: str) -> str:
    """The quantity that a column's name mentions, or nothing."""
    words = folded(_split_words(split_name(column)[0]))
    named = (name for name, pattern in _QUANTITIES.items() if pattern.search(words))
    return next(named, _SYMBOLS.get(re.sub(r"_?l?\d+$", "", words), ""))


def kind_of_column(column: str, unit: str | None) -> Kind:
    """The kind of a column with this name and stated unit."""
    if unit:  # only the vaguest units leave the quantity open
        return Kind(unit, quantity_of(column) if unit.startswith("%") else "")
    # In `pump_a` the letter is a label. In `pump_kw` and `voltage_v` it is a unit.
    found, quantity = _UNIT_WORD.search(folded(_split_words(column))), quantity_of(column)
    if found and (len(found[1]) > 1 or found[1] in "wv"):
        return Kind(found[1], quantity)
    letter = folded(column).rpartition("_")[2]
    return Kind(letter if letter in _LETTER_UNITS.get(quantity, ()) else "", quantity)


def largest_like_group(kinds: Mapping[str, Kind], values: Mapping[str, NDArray[np.float64]]) -> list[str]:
    """The most columns that make sense in one sum or mean. `values` has each column's finite readings."""
    groups: dict[Kind, list[str]] = {}
    for column, kind in kinds.items():
        groups.setdefault(kind, []).append(column)
    unknown = groups.pop(Kind("", ""), [])
    for kind, columns in groups.items():
        family = _largest_family(columns, _NUMBERING)  # phases, beside other columns in the same unit
        groups[kind] = family if len(family) >= max(3, len(columns) / 2) else columns
    if unknown:
        groups[Kind("", "")] = _alike_without_units(unknown, values, len(kinds))
    return max(groups.items(), key=lambda item: (len(item[1]), any(item[0]), not item[0].averaged))[1]


def _alike_without_units(
    columns: list[str], values: Mapping[str, NDArray[np.float64]], total: int
) -> list[str]:
    """A guess, which `init` flags as one: a numbered family, all the columns, or those of a like size."""
    family = _largest_family(columns, _DIGITS)
    if len(family) >= max(2, len(columns) / 5):  # more than a chance pair among many
        return family
    if len(columns) >= max(_MIN_LIKE, 0.8 * total):  # a few names only happen to contain a quantity
        return columns
    if 2 * len(columns) <= total:  # the other names are quantities, so these may well be too
        return columns[:1]
    size = {column: float(np.mean(np.abs(values[column]))) for column in columns}
    steady = {column: np.std(values[column]) < _STEADY * size[column] for column in columns}
    peers = (
        [b for b in columns if steady[a] == steady[b] and size[a] <= size[b] <= _SIZE_RATIO * size[a]]
        for a in columns[:100]  # the search is quadratic
    )
    return max(peers, key=len)


def _largest_family(columns: list[str], numbering: re.Pattern[str]) -> list[str]:
    stems: dict[str, list[str]] = {}
    for column in columns:
        stems.setdefault(numbering.sub("", folded(column)), []).append(column)
    return max(stems.values(), key=len)
