"""The keys of a rule update that a board can honour. Imported only for format 3, to save heap.

From format 3 on, a board refuses every other key, since ignoring one could loosen a rule. In earlier formats an
unknown key is optional by definition, and a board may have stored one.
"""

from .document import fields, items, pairs

# Words in one string take less heap than a tuple of strings.
_UPDATE = "format fleet site revision step plan entry heartbeat confirm wire keepalive"
_PLAN = "sensors rules windows"
_SENSOR = "stale_after unit column rollover assume_range max_hourly_rise"
_MESSAGE = (
    " topic path availability timestamp where require values"  # `rules.py` refuses these in every format
)
_RULE = "constraint terms min max band whole"
_BAND = "ahead behind linger steady"


def check_keys(update: dict[str, bytes]) -> None:
    """Raise ValueError, in words for the operator, if the update's fields ask for more than a board does."""
    _check(update, _UPDATE, "")
    if update["plan"] == b"null":
        return
    plan = _check(fields(update["plan"]), _PLAN, "")
    for name, settings in pairs(plan.get("sensors", b"{}")):
        _check(fields(settings), _SENSOR + _MESSAGE, " from sensor " + name)
    for rule in items(plan["rules"]):
        _check(fields(_check(fields(rule), _RULE, "").get("band", b"{}")), _BAND, "")
    for name, window in pairs(plan.get("windows", b"{}")):
        members = list(items(window))
        if len(members) != 3 or not members[2][:1].isdigit():  # a length that is not plain seconds
            raise ValueError(f"a board has no time zones or months. Replace {name}")


def _check(found: dict[str, bytes], known: str, place: str) -> dict[str, bytes]:
    for key in found:
        if key not in known.split():
            raise ValueError(
                f"a board cannot honour `{key}`. Remove it{place}, or run `sitecheck` at this site"
            )
    return found
