"""Lets a Rollout run on brokers that differ from the one it assumes. No I/O or clock.

A Rollout assumes that its echo arrives after every retained message, and that a roster is one message. A
managed broker may deliver retained messages late, or only to exact topics, and limits a message's size. So
this fetches what is missing, pages the roster, and delays the echo until the assumption holds. A late echo is
always safe: the rollout then decides on more information, never on less.

A missing report is a fact only on a broker whose wildcards bring retained messages, or one that is empty. On
any other it may just be late, so a held site that has none is not taken on trust.
"""

import math
from collections.abc import Iterable

from broker.client.diagnosis import PORTABLE_BYTES
from broker.client.retained import RetainedFetcher
from broker.common.errors import InputError
from broker.common.events import Connected, Event, Publish, Received
from planner.monitor.pages import PageAssembler, paginate
from planner.rollout.pacing import RESEND_SECONDS
from planner.rollout.rollout import Rollout

LATE_ROSTER_SECONDS = 1.0  # a managed broker sends retained messages out of order, within this
_PAGE_SECONDS = 1.5  # an echo that comes this long after the last page shows that no more are on their way
_MAX_PROBES = 3  # one or two may be dropped, but three show an ACL


class BrokerAdapter:
    """Has the same `subscriptions`, `handle` and `tick` as its Rollout. The subscriptions change as it runs.

    `trust_holds` is the operator's word that a held site with no report has the held rules.
    """

    def __init__(self, rollout: Rollout, *, trust_holds: bool = False) -> None:
        self.rollout = rollout
        self._trust_holds = trust_holds
        self._topics = rollout.topics
        # No time-out: the rollout must learn of another operator's claim in the broker's own order.
        self._pages = PageAssembler(rollout.topics, timeout=0, keep_late=True)
        self._fetcher = RetainedFetcher()
        self._echoes: list[Received] = []  # delayed
        self._echo_at = self._connected_at = self._fetch_at = math.inf
        self._retained_reports_come = self._asked_twice = False
        self._unheard: set[str] = set()  # at the last look
        # The roster is replaced only once a message on a page's topic has shown that the ACL allows pages.
        self._probe = self._topics.page("probe")
        self._must_probe = rollout.plan.compact and len(rollout.roster.encode()) > PORTABLE_BYTES - 1000
        self._probes_lost = 0

    @property
    def subscriptions(self) -> list[str]:
        """The topics to listen to now."""
        topics = [*self.rollout.subscriptions, *self._pages.subscriptions, *self._fetcher.subscriptions]
        if self._must_probe:
            topics.append(self._probe)
        return topics

    def handle(self, event: Event, now: float) -> list[Publish]:
        """Take an event. Raises what the Rollout does, and InputError if the broker's ACL rules out pages."""
        self._fetcher.handle(event)
        if isinstance(event, Connected):
            self._echoes, self._connected_at, self._retained_reports_come = [], now, False
            self._fetch_reports(self.rollout.plan.held)
            self._asked_twice = False
        elif isinstance(event, Received) and event.topic == self._probe:
            self._must_probe = False
        elif isinstance(event, Received) and event.topic == self._topics.echo:
            self._delay(event, now)
            return []
        elif isinstance(event, Received) and event.retained and event.topic.endswith("/report"):
            self._retained_reports_come |= not self._fetcher.requested(event.topic)
        return self._pass_on(self._pages.handle(event, now), now)

    def tick(self, now: float) -> list[Publish]:
        """Move on, and send what is due."""
        rollout, messages = self.rollout, []
        if self._echoes and self._fetcher.done and not self._asked_twice:
            self._asked_twice = True  # a large fleet's retained reports can overflow the broker's queue
            self._fetch_reports(site for site in rollout.plan.held if site not in rollout.reports)
        if self._echoes and self._caught_up(now):
            echoes, self._echoes = self._echoes, []
            if rollout.phase == "survey":
                empty = rollout.published is None
                rollout.trust_unreported_holds = self._trust_holds or self._retained_reports_come or empty
            messages += self._pass_on(list(echoes), now)
        if rollout.phase != "prepare":
            self._fetch_at = now + RESEND_SECONDS
        elif now >= self._fetch_at:  # a silent site may be ahead of us, or may share nothing
            self._fetch_at = now + RESEND_SECONDS
            if not self._retained_reports_come:
                before, self._unheard = self._unheard, rollout.unanswered - rollout.reports.keys()
                self._fetch_reports(sorted(before & self._unheard))
        self._fetcher.tick(now)
        return messages + self._for_the_broker(rollout.tick(now))

    def _fetch_reports(self, sites: Iterable[str]) -> None:
        self._fetcher.request(self._topics.site(site, "report") for site in sites)

    def _delay(self, echo: Received, now: float) -> None:
        if echo not in self._echoes:
            self._echoes = [*self._echoes[-100:], echo]
        self._echo_at = now
        if self._must_probe:
            self._probes_lost += 1
        if self._must_probe and self._probes_lost >= _MAX_PROBES:
            raise InputError(
                f"this plan's roster is sent in pages, and the broker's ACL does not allow {self._topics.page('+')}. "
                "Run `sitebounds mosquitto PLAN -o DIR` again and reload Mosquitto. On another broker, grant "
                "those topics as you do the roster. Nothing was published."
            )

    def _caught_up(self, now: float) -> bool:
        """Whether all that should have come before the echo has come, or has had its time."""
        if self._pages.pending is not None and self._echo_at < self._pages.active_at + _PAGE_SECONDS:
            return False
        if self.rollout.phase != "survey":
            return True
        if self._must_probe or not self._fetcher.done:
            return False
        if self.rollout.published is not None or self._retained_reports_come:
            return True
        return now >= self._connected_at + LATE_ROSTER_SECONDS

    def _pass_on(self, events: list[Event], now: float) -> list[Publish]:
        return self._for_the_broker(
            [message for event in events for message in self.rollout.handle(event, now)]
        )

    def _for_the_broker(self, messages: list[Publish]) -> list[Publish]:
        adapted = []
        for message in messages:
            if message.topic == self._topics.roster:
                adapted += self._roster_messages(message)
                continue
            if message.topic == self._topics.echo and self._must_probe:
                adapted.append(Publish(self._probe, message.payload))
            adapted.append(message)
        return adapted

    def _roster_messages(self, whole: Publish) -> list[Publish]:
        """The roster, in pages if need be, and then the removal of an earlier roster's surplus pages."""
        roster, messages = self.rollout.roster, [whole]
        if self.rollout.plan.compact:
            messages = paginate(self._topics, whole.payload, roster.revision, roster.size)
        used = {message.topic for message in messages}
        surplus = [topic for topic in self._pages.subscriptions if topic not in used]
        return messages + [Publish(topic, b"", retain=True) for topic in surplus]
