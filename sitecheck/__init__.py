"""The node: checks one site's readings against its rules. The names here are public, and `sitebounds` has them too."""

from broker.common.errors import InputError
from sitecheck.core.status import Status, Violation
from sitecheck.runtime.embed import Site

__all__ = ["InputError", "Site", "Status", "Violation"]
