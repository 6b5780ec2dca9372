"""Which of a believed site's promises may be added up, and what to assume of the rest. No I/O or clock.

Invariants:
1. A promise counts only if the site reads its sensors with the published plan's settings.
2. A reading outside its range is never added up, even by a node that would.
3. A promise about a block counts only if the site's clock agrees with the monitor's.
4. A part is assumed to be in its range only if the plan says so, and the site's last report casts no doubt on it.
   The node remembers a disproved range, so every monitor that has that report assumes the same.
"""

from planner.monitor.changeover import allowed_skew
from planner.monitor.ledger import promise_in
from planner.monitor.roster import Limit, Member, Roster
from sitecheck.core.rules import RANGE_LABEL
from sitecheck.core.tracker import ASSUMED, FAULTY, KNOWN, Promise
from sitecheck.protocol.messages import Report, Revision

_KEPT_REVISIONS = 2  # a site's entry for a new revision arrives before its report
_PartSettings = tuple[str, str]  # a part's id, and the hash of its sensors' settings


def out_of_range(report: Report) -> list[str]:
    """The sensors that a report says are outside their declared ranges."""
    return [label.removeprefix(RANGE_LABEL) for label in report.broken if label.startswith(RANGE_LABEL)]


def _outside(promise: Promise, member: Member) -> bool:
    low, high = promise.interval
    return low > member.span[1] or high < member.span[0]


class Evidence:
    """Weighs reports against a roster. It remembers the settings of earlier revisions, and little else."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._settings: dict[str, dict[Revision, tuple[_PartSettings, ...]]] = {}  # by site and revision
        # A node before version 0.3 forgets a disproved range when it restarts. By site and part: the boot that knew.
        self._forgotten: dict[str, dict[str, str]] = {}

    def follow(self, roster: Roster) -> None:
        """Judge by a new roster. Sites stay on the old one's settings until they take the new revision."""
        old, self._roster = self._roster, roster
        self.note_settings(old)

    def note_settings(self, roster: Roster) -> None:
        """Take the settings that a roster, or one site's entry, gives its sites under its revision."""
        if roster.revision == self._roster.revision:
            return
        hashes: dict[str, list[_PartSettings]] = {}
        for limit in roster.constraints.values():
            for site, member in limit.members.items():
                if member.settings is not None:
                    hashes.setdefault(site, []).append((member.part, member.settings))
        for site, found in hashes.items():
            known = self._settings.setdefault(site, {})
            known[roster.revision] = tuple(found)
            if len(known) > _KEPT_REVISIONS:
                del known[next(iter(known))]

    def note_report(self, report: Report, believed: bool) -> None:
        """Remember what an older node will not."""
        if believed and (parts := self._forgotten.get(report.site)):
            for part, boot in list(parts.items()):
                if part in report.promises or (part in report.assumed and boot == report.boot):
                    del parts[part]
        if not report.version and (
            faulty := report.faulty or (self._adds_up_faults(report) and report.promises)
        ):
            self._forgotten.setdefault(report.site, {}).update(dict.fromkeys(faulty, report.boot))

    def promise(self, report: Report, member: Member) -> Promise | None:
        """What a report says of one constraint, provided that there is no `objection`."""
        promise = promise_in(report, member.part)
        if promise is None:
            return None
        if promise.quality is KNOWN:
            if _outside(promise, member) or self._adds_up_faults(report):
                return Promise(FAULTY, member.span)
        elif promise.quality is ASSUMED and member.part in self._forgotten.get(report.site, ()):
            return Promise(FAULTY, promise.interval)
        return promise

    def objection(self, report: Report, limit: Limit, member: Member, skew: float) -> str | None:
        """Why a believed site's word on one constraint does not count, if it does not."""
        if not self._has_settings(report, member):
            return "has not taken the plan's new sensor settings"
        if limit.blocks is not None and skew > allowed_skew(limit.blocks.seconds):
            return f"has a clock that is {skew:.4g} s off, or a link that slow, so its blocks do not line up"
        return None

    def assumption(self, latest: Report | None, member: Member) -> Promise | None:
        """What stands in for a site whose word is lacking, given its `latest` report."""
        if latest is not None:
            last = self.promise(latest, member)
            if last is not None and (last.quality is FAULTY or _outside(last, member)):
                return None
            # A site with these settings goes without any promise only after a reading that was out of range.
            # Under others, the part may have had another name, so any sensor that is not known could be to blame.
            if last is None and (self._has_settings(latest, member) or self._has_doubts(latest)):
                return None
        return Promise(ASSUMED, member.span)

    def _has_settings(self, report: Report, member: Member) -> bool:
        if report.revision == self._roster.revision:
            return True
        return (member.part, member.settings) in self._settings.get(report.site, {}).get(report.revision, ())

    def _has_doubts(self, report: Report) -> bool:
        return bool(report.faulty or report.unknown) or self._adds_up_faults(report)

    def _adds_up_faults(self, report: Report) -> bool:
        """A node of the first release names a broken range, but leaves the reading in its sums."""
        if report.faulty or report.version or not report.broken:
            return False
        return any(RANGE_LABEL + name not in self._roster.constraints for name in out_of_range(report))
