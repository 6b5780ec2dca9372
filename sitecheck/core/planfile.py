"""Opening a plan file, as far as a node needs to."""

from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.files import MIB, read_text
from broker.common.text import join_truncated, suggest
from sitecheck.core.documents import NewerFormatError, ShapeError, field, parse, quote
from sitecheck.core.rules import SitePlan

PLAN_FORMAT = 3
MAX_PLAN_BYTES = 512 * MIB


def damaged(path: Path, error: ShapeError, place: str = "") -> InputError:
    """The error for a file that is not a sound plan."""
    hint = "" if isinstance(error, NewerFormatError) else " Give a file that `sitebounds plan` wrote."
    return InputError(f"{path}: {place}{error}.{hint}")


def read_plan_document(path: Path) -> dict[str, Any]:
    """A plan's JSON, with its format and its list of sites checked."""
    try:
        document = parse(read_text(path, MAX_PLAN_BYTES), PLAN_FORMAT)
        field(document, "sites", dict)
    except ShapeError as error:
        raise damaged(path, error) from None
    return document


def site_in(document: dict[str, Any], site: str, path: Path) -> SitePlan:
    """One site's share of a plan's JSON."""
    sites = document["sites"]
    if site not in sites:
        raise InputError(
            f"{path}: no site {quote(site)}.{suggest(site, sites)} Its sites: {join_truncated(sites)}."
        )
    try:
        return SitePlan.from_json(sites[site])
    except ShapeError as error:
        raise damaged(path, error, f"site {quote(site)}: ") from None
