"""`sitebounds publish`: drives a Rollout over a connection."""

import os
from collections.abc import Callable

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.error_counter import ErrorCounter
from broker.common.errors import MessageError, NoAnswerError
from broker.common.events import Received
from planner.plan.model import Plan
from planner.rollout.adapter import BrokerAdapter
from planner.rollout.limits import check_message_sizes
from planner.rollout.pacing import RESEND_SECONDS, WINDOW
from planner.rollout.rollout import Rollout
from planner.rollout.wording import format_outcome, format_progress, format_timeout

MIN_WAIT = 3.0  # even `--wait 0` leaves time to put the rule updates on the broker
MIN_SURVEY_WAIT = 7.0  # long enough to tell that an ACL is dropping our messages
KEEPALIVE = 30  # the least that AWS IoT Core takes
_PROGRESS_SECONDS = 0.5  # counting the sites that are done costs the whole fleet
_ANSWER_SECONDS = 0.5  # however short the wait, a site is not blamed before it could have answered


def publish(
    plan: Plan, access: Access, wait: float, progress: Callable[[str], None], *, trust_holds: bool = False
) -> list[str]:
    """Roll a plan out, and return lines that say how it went.

    Args:
        plan: A proven plan.
        access: The broker.
        wait: Seconds after which to raise NoAnswerError. The time that `access.max_rate` takes is added.
        progress: Is given a line about the current phase twice a second.
        trust_holds: Go on without a held site even if the broker gives no report to check its rules by.
    """
    window = WINDOW
    if access.max_rate:
        window = min(WINDOW, max(1, int(access.max_rate * RESEND_SECONDS / 2)))
    rollout = Rollout(plan, os.urandom(8).hex(), window)
    check_message_sizes(plan, rollout.roster)
    adapter, refused = BrokerAdapter(rollout, trust_holds=trust_holds), ErrorCounter("refused messages")
    with Connection(access, adapter.subscriptions, keepalive=KEEPALIVE) as connection:
        timeout, shown_at, shown_phase = _Timeout(wait, len(plan.sites), access.max_rate), 0.0, ""
        while not rollout.done:
            for event in connection.poll(0.05):
                try:
                    for message in adapter.handle(event, monotonic()):
                        connection.send(message)
                except MessageError as error:
                    refused.add(event.topic if isinstance(event, Received) else "", f"refused: {error}")
            connection.check_accepted()
            now = monotonic()
            if not connection.backlog:  # or a resend would queue up behind the message that it repeats
                for message in adapter.tick(now):
                    connection.send(message)
            connection.listen_to(adapter.subscriptions)
            due = rollout.phase != shown_phase or now > shown_at + _PROGRESS_SECONDS
            if rollout.phase in ("prepare", "commit") and due:
                shown_at, shown_phase = now, rollout.phase
                progress(format_progress(rollout))
            if not rollout.done and timeout.expired(rollout, sending=connection.backlog > 0, now=now):
                raise NoAnswerError(format_timeout(rollout, connection))
    return format_outcome(rollout)


class _Timeout:
    """`--wait`, extended wherever it would cut off our own sending, or blame a site too early."""

    def __init__(self, wait: float, sites: int, max_rate: float | None) -> None:
        self._wait, self._started = wait, monotonic()
        if max_rate:
            self._started += 2 * sites / max_rate
        self._all_sent_at: float | None = None

    def expired(self, rollout: Rollout, *, sending: bool, now: float) -> bool:
        """`sending` says that messages are still queued on our side."""
        elapsed = now - self._started
        if not rollout.waiting and (rollout.phase == "commit" or (rollout.phase == "finish" and sending)):
            self._wait = max(self._wait, elapsed + MIN_WAIT)  # no site holds it up, so let it finish
        if rollout.phase in ("survey", "claim"):
            return elapsed > max(self._wait, MIN_SURVEY_WAIT)
        if sending or not rollout.under_way or self._wait == 0:
            return elapsed > max(self._wait, MIN_WAIT)
        if self._all_sent_at is None:
            self._all_sent_at = now
        return elapsed > self._wait and now > self._all_sent_at + _ANSWER_SECONDS
