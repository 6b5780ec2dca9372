"""`sitebounds messages`: a line for each of a fleet's messages, with the binary ones decoded. It only listens."""

import json
import math
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.errors import MessageError
from broker.common.events import Received
from broker.common.text import escape_control, join_truncated, pluralize
from broker.common.topics import FROM_SITE, TO_SITE, Topics
from planner.monitor.feed import FleetFeed
from planner.monitor.roster import Roster
from sitecheck.core.parts import Interval
from sitecheck.core.status import State
from sitecheck.protocol.asks import Ask, RollCall, decode_request
from sitecheck.protocol.compact import Update, is_update
from sitecheck.protocol.messages import NO_REVISION, PartTable, Report, RuleUpdate, decode

_GROUPS = "", "assumed ", "out of range, "  # a report's `promises`, `assumed` and `faulty`
_MAX_SITES = 200_000  # whose reports are kept: twice the largest fleet
_MAX_TEXT = 1000  # half a screen. `--json` has all of it


class MessageSummary(NamedTuple):
    """One message, in words. `site` is empty for a topic of the whole fleet."""

    site: str
    kind: str
    bytes: int
    retained: bool
    text: str

    def line(self, wall: float) -> str:
        """For a terminal. A retained message is marked in place of its time, which is not known."""
        when = "retained" if self.retained else time.strftime("%H:%M:%S", time.localtime(wall))
        text = self.text if len(self.text) <= _MAX_TEXT else f"{self.text[:_MAX_TEXT]}..."
        return escape_control(f"{when}  {self.site or '-':<12} {self.kind:<9} {self.bytes:>6,} B  {text}")


class MessageDescriber:
    """Remembers the roster and each site's last full report, which give names to a binary update's numbers."""

    def __init__(self, topics: Topics) -> None:
        self._topics = topics
        self._constraints: dict[tuple[str, str], list[str]] = {}  # by site and part
        self._reports: dict[str, Report] = {}
        self._states: dict[str, State] = {}

    def describe(self, message: Received) -> MessageSummary:
        """Any message, however malformed."""
        site, kind = self._topics.split(message.topic)
        kind = kind or message.topic.removeprefix(self._topics.everything.removesuffix("#"))
        kind = "mute" if message.topic.startswith(self._topics.mutes) else kind
        try:
            if not message.payload:
                text = "cleared"
            elif kind == "report" and is_update(message.payload):
                kind, text = self._update(site, Update.decode(message.payload))
            elif kind == "report":
                text = self._report(site, decode(message.payload, Report.read))
            elif kind == "ask":
                kind, text = self._request(site, decode_request(message.payload, self._reports.get(site)))
            elif kind == "rules":
                text = _rule_update(decode(message.payload, RuleUpdate.read))
            elif kind in ("roster", "entry"):
                text = self._roster(Roster.decode(message.payload), whole=kind == "roster")
            else:
                text = _fields(decode(message.payload, dict))
        except MessageError as error:
            text = f"malformed: {error}"
        return MessageSummary(site, kind, len(message.payload), message.retained, text)

    def _roster(self, roster: Roster, whole: bool) -> str:
        if whole:
            self._constraints = {}
            for name, limit in roster.constraints.items():
                for site, member in limit.members.items():
                    self._constraints.setdefault((site, member.part), []).append(name)
        constraints = join_truncated(roster.constraints) or "not known"
        return (
            f"revision {roster.revision.number}; {pluralize(roster.size, 'site')}; constraints: {constraints}"
        )

    def _report(self, site: str, report: Report) -> str:
        if site in self._reports or len(self._reports) < _MAX_SITES:
            self._reports[site], self._states[site] = report, report.state
        facts: list[str] = [report.state]
        for label, intervals in zip(_GROUPS, (report.promises, report.assumed, report.faulty), strict=True):
            facts += [self._promise(site, part, label, interval) for part, interval in intervals.items()]
        facts += _lists({"broken": report.broken or None, "unknown": report.unknown or None})
        if report.revision == NO_REVISION:
            facts.append("no plan")
        else:
            facts.append(
                f"revision {report.revision.number} {'committed' if report.committed else 'prepared'}"
            )
        if report.refused is not None:
            facts.append(f"refused revision {report.refused.revision.number}: {report.refused.reason}")
        return "; ".join([*facts, f"boot {report.boot}", f"seq {report.seq}"])

    def _update(self, site: str, update: Update) -> tuple[str, str]:
        facts: list[str] = [update.state]
        table = self._reports[site].table if site in self._reports else None
        if table is None or table.tag != update.tag:
            if update.changes or update.broken or update.unknown:
                facts.append("its changes cannot be named until the site's next full report")
        else:
            try:
                facts += self._changes(site, update, table)
            except IndexError:
                raise MessageError("it names a part or a name that is not in the site's table") from None
        if update.bad_lines is not None:
            facts.append(f"bad lines: {update.bad_lines:,}")
        changed = len(facts) > 1 or self._states.get(site, update.state) != update.state
        if site in self._states:
            self._states[site] = update.state
        return "update" if changed else "heartbeat", "; ".join([*facts, f"seq {update.seq}"])

    def _changes(self, site: str, update: Update, table: PartTable) -> Iterator[str]:
        for change in update.changes:
            part, (quiet_low, quiet_high) = table.parts[change.part]
            if change.group >= len(_GROUPS):
                yield f"{self._part_name(site, part)}: no promise"
            else:
                low = quiet_low if change.low is None else change.low
                high = quiet_high if change.high is None else change.high
                yield self._promise(site, part, _GROUPS[change.group], (low, high))
        for label, numbers in ("broken", update.broken), ("unknown", update.unknown):
            if numbers is not None:
                yield from _lists({label: [table.names[number] for number in numbers]})

    def _request(self, site: str, request: RollCall | Ask | None) -> tuple[str, str]:
        if request is None:
            return "ask", "its parts cannot be named until the site's next full report"
        if isinstance(request, RollCall):
            known = "no report" if request.known is None else f"the state as of seq {request.known[1]}"
            return "roll call", f"the monitor has {known}"
        parts = [f"{self._part_name(site, part)}: grant {grant:.0%}" for part, grant in request.parts.items()]
        return "ask", "; ".join(["exact values wanted", *parts, f"after seq {request.seq}"])

    def _part_name(self, site: str, part: str) -> str:
        return join_truncated(self._constraints.get((site, part), [f"part {part}"]), 3)

    def _promise(self, site: str, part: str, label: str, interval: Interval) -> str:
        low, high = interval
        if math.isinf(low):
            bounds = "anything" if math.isinf(high) else f"at most {high:.7g}"
        else:
            bounds = f"at least {low:.7g}" if math.isinf(high) else f"{low:.7g} to {high:.7g}"
        return f"{self._part_name(site, part)}: {label}{bounds}"


def _lists(lists: Mapping[str, Collection[str] | None]) -> list[str]:
    return [
        f"{label}: {join_truncated(names) or 'none'}" for label, names in lists.items() if names is not None
    ]


def _rule_update(update: RuleUpdate) -> str:
    if update.plan is None:
        return f"retire at revision {update.revision.number}"
    rules = join_truncated([f"{rule.label}: {rule}" for rule in update.plan.rules]) or "no rules"
    return f"{'commit' if update.commit else 'prepare'} revision {update.revision.number}; {rules}"


def _fields(document: Mapping[str, Any]) -> str:
    return "; ".join(f"{key} {json.dumps(value)}" for key, value in document.items() if key != "format")


def follow_messages(fleet: str, access: Access, sites: Iterable[str] = ()) -> Iterator[MessageSummary]:
    """Every message of the fleet, for ever, or only those of some `sites` and the roster.

    Raises InputError if the broker refuses the credentials.
    """
    topics, wanted = Topics(fleet), list(sites)
    describer = MessageDescriber(topics)
    feed = FleetFeed(topics, fetched=() if wanted else ("report",))
    kinds = *FROM_SITE, *TO_SITE
    subscriptions = [topics.roster, *(topics.site(site, kind) for site in wanted or ["+"] for kind in kinds)]
    subscriptions.append(topics.mutes + "+")
    with Connection(access, [topics.roster]) as connection:  # an ACL may refuse some of the others
        while True:
            connection.listen_to([*subscriptions, *feed.subscriptions])
            connection.check_accepted()
            for event in connection.poll(0.1):
                try:
                    passed = feed.handle(event, monotonic())
                except MessageError:
                    passed = [event]  # the describer says what is wrong with it
                for message in passed:
                    if isinstance(message, Received) and _is_wanted(topics, message.topic, wanted):
                        yield describer.describe(message)
            feed.tick(monotonic())


def _is_wanted(topics: Topics, topic: str, sites: Collection[str]) -> bool:
    """amqtt also sends retained messages that were not asked for."""
    site = topics.split(topic)[0]
    return topic.startswith((topics.roster, topics.mutes)) or (bool(site) and (not sites or site in sites))
