"""`sitebounds status`: listen until every site has proven that it is alive, or has had time to."""

import logging
import math
import time
from collections.abc import Callable

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.errors import NoAnswerError
from planner.monitor.ledger import Verdict
from planner.monitor.memory import Onset
from planner.monitor.monitor import Monitor
from planner.monitor.view import FleetView, view
from planner.monitor.watch import TICK_SECONDS, Watch
from sitecheck.protocol.messages import HEARTBEAT, Report, Revision
from sitecheck.protocol.node import HEARTBEAT_JITTER, ROLL_CALL_JITTER_SECONDS

EXIT_CODES: dict[Verdict, int] = {"ok": 0, "at_risk": 1, "violated": 1, "unknown": 3}
NAGIOS_EXIT_CODES: dict[Verdict, int] = EXIT_CODES | {"violated": 2}
_BROKER_SECONDS = 5.0  # for each broker: one attempt to connect
RETAINED_SECONDS = 2.0  # for any sign of the fleet. MQTT cannot say that a topic has no retained message
_MIN_LISTEN_SECONDS = 0.5  # for the retained messages, if connecting has used up `--wait`
_DOUBT_SECONDS = 10.0  # for the rest of a roster, or for a duplicate node's longest back-off

log = logging.getLogger(__name__)


class RollCallEvidence:
    """Whether our roll calls reach the sites. An ACL from an earlier release drops them, and MQTT does not say so.

    A report alone shows nothing, since a heartbeat or a change may have been due. But a site that is called
    repeats its state twice, and heartbeats cannot do that within half of their interval.
    """

    def __init__(self) -> None:
        self.answered = False
        self._first: dict[str, Report] = {}  # each site's first report of its present state

    def look(self, monitor: Monitor, listened: float) -> None:
        """Note the sites' latest reports, `listened` seconds after connecting."""
        if self.answered or monitor.ledger.roster.compact:
            return
        for site, presence in monitor.presences.items():
            if (report := presence.latest) is None:
                continue
            first = self._first.get(site)
            if first is None or (
                first is not report and report._replace(seq=first.seq, at=first.at) != first
            ):
                self._first[site] = report
            elif report.seq >= first.seq + 2 and listened < report.heartbeat / 2:
                self.answered = True

    def explains(self, monitor: Monitor, site: str) -> bool:
        """Whether a site would have answered if it were there. A node with no `version` ignores the call."""
        report = monitor.presences[site].latest
        return self.answered and report is not None and report.version > 0 and report.heartbeat > HEARTBEAT

    def unexplained(self, monitor: Monitor, now: float) -> list[str]:
        """The silent sites of a JSON plan that only their heartbeats can show to be alive or lost."""
        roster = monitor.ledger.roster
        silent = () if roster.compact else (s for s in roster.sites if monitor.presences[s].needs_call(now))
        return [site for site in silent if not self.explains(monitor, site)]


def fleet_status(
    fleet: str,
    access: Access,
    wait: float,
    onsets: Callable[[Revision], dict[str, Onset]] = lambda revision: {},
) -> FleetView:
    """The fleet, after at most `wait` seconds. Raises NoAnswerError if no broker answers.

    `onsets` says when the verdicts of a plan began, as far as that is known. One look at the fleet cannot tell.
    """
    started = monotonic()
    with Watch(fleet, access) as watch:
        connect(watch.connection, access, wait, watch.turn)
        online_at = monotonic()
        give_up_at, look_at = max(started + wait, online_at + _MIN_LISTEN_SECONDS), online_at
        stop_at, calls = math.inf, RollCallEvidence()
        while True:
            watch.turn()
            if (now := monotonic()) < look_at:
                continue
            look_at = now + TICK_SECONDS
            calls.look(watch.monitor, listened=now - online_at)
            if _all_heard(watch, now, listened=now - online_at, calls=calls):
                stop_at = min(stop_at, give_up_at, now + _duplicate_lag(watch.monitor))
                if now >= stop_at:
                    watch.check_roll_call(now)
                    break
            elif now > give_up_at:
                _warn_of_short_wait(watch.monitor, wait)
                if now - online_at < watch.monitor.longest_timeout():  # too soon to call them lost
                    watch.monitor.attendance.awaited.update(calls.unexplained(watch.monitor, now))
                break
        watch.memory.onsets = onsets(watch.monitor.ledger.roster.revision)
        return view(watch.monitor, now, time.time(), watch.memory)


def connect(connection: Connection, access: Access, wait: float, turn: Callable[[], None]) -> None:
    """Call `turn` until the connection is online. A failure is not logged, but raised as NoAnswerError."""
    deadline = monotonic() + min(max(wait, 1), _BROKER_SECONDS * len(access.addresses))
    connection.quiet = True
    while not connection.ever_online:
        if monotonic() > deadline:
            raise NoAnswerError(f"cannot reach the broker. {connection.fault}.")
        turn()


def _all_heard(watch: Watch, now: float, listened: float, calls: RollCallEvidence) -> bool:
    """Whether listening for longer would tell us nothing more."""
    monitor, roster = watch.monitor, watch.monitor.ledger.roster
    if not (roster.sites or monitor.presences):
        return listened > RETAINED_SECONDS and not watch.feed.loading
    if monitor.settled and monitor.online:
        if watch.feed.loading and any(limit.assumable for limit in roster.constraints.values()):
            return False  # nothing is assumed of a lost site until its retained report has had its time
        if calls.unexplained(monitor, now):
            return listened > monitor.longest_timeout()
        return listened > _DOUBT_SECONDS or not any(_in_doubt(monitor, site, now) for site in roster.sites)
    if roster.compact:  # the roll call settles a whole roster, whatever the heartbeat
        return not (roster.complete or watch.feed.loading) and listened > _DOUBT_SECONDS
    return listened > monitor.longest_timeout()


def _duplicate_lag(monitor: Monitor) -> float:
    """Reports are jittered, so a second node under a site's name may speak this much later than the first."""
    if monitor.ledger.roster.compact:
        return 2 * ROLL_CALL_JITTER_SECONDS
    return 2 * HEARTBEAT_JITTER * min(monitor.longest_heartbeat(), HEARTBEAT)


def _in_doubt(monitor: Monitor, site: str, now: float) -> bool:
    """Whether a site has reported but is not believed, for a reason that may pass or become clear."""
    presence = monitor.presences[site]
    return not (monitor.trusted(site, now) or presence.needs_call(now) or presence.duplicates(now))


def _warn_of_short_wait(monitor: Monitor, wait: float) -> None:
    if monitor.ledger.roster.compact:
        log.warning("stopped before every site had answered. Give a longer --wait")
    elif monitor.longest_timeout() > wait:
        needed = math.ceil(monitor.longest_timeout())
        log.warning("stopped before every heartbeat was due. Give --wait %d or more", needed)
