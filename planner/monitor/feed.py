"""Gives a reader of a fleet's topics what a plain broker would. No I/O or clock.

It joins the roster's pages. If the wildcard subscriptions bring no retained messages, as on AWS IoT Core,
it fetches those of the roster's sites by their exact topics.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

from broker.client.retained import RetainedFetcher
from broker.common.errors import MessageError
from broker.common.events import Connected, Event, Received
from broker.common.topics import SiteTopic, Topics
from planner.monitor.pages import PageAssembler
from planner.monitor.roster import Roster

PAGE_TIMEOUT = 2.0  # retained pages come at once, unless the broker has dropped them
_MAX_PAGE_RETRIES = 2  # after that, an ACL is a likelier cause than a full queue
_WILDCARD_SECONDS = 0.5  # how long after the roster the sites' retained messages may take to start


class FleetFeed:
    """Stands between a connection and its reader.

    Args:
        topics: The fleet's topics.
        fetched: The kinds of site topic to fetch.
        later: More kinds, which are fetched afterwards and do not count as `loading`.
    """

    def __init__(self, topics: Topics, fetched: Sequence[SiteTopic], later: Sequence[SiteTopic] = ()) -> None:
        self.wildcards_work = False  # in this session, one has brought a retained message
        self.fetched_any = False  # in this session, a retained message has come by its exact topic
        self._topics, self._fetched, self._later = topics, fetched, later
        self._pages = PageAssembler(topics, PAGE_TIMEOUT)
        self._fetcher = RetainedFetcher()
        self._roster = b""
        self._fetch_at = math.inf
        self._loading_sites: Sequence[str] = ()
        self.missing_pages = False  # the latest roster's pages have not come, though we have asked again
        self._retained_came = self._resubscribing = False
        self._retry_at = math.inf
        self._retries = 0

    @property
    def subscriptions(self) -> list[str]:
        """The topics to listen to now, beside the reader's own."""
        pages = [] if self._resubscribing else self._pages.subscriptions
        return [*pages, *self._fetcher.subscriptions]

    @property
    def loading(self) -> bool:
        """Whether retained messages that we know of are still to come."""
        waiting_for_pages = self._pages.pending is not None and not self.missing_pages
        return waiting_for_pages or self._fetch_at < math.inf or bool(self._loading_sites)

    def handle(self, event: Event, now: float) -> list[Event]:
        """The events to pass on in place of this one. Raises MessageError for a malformed roster page."""
        if isinstance(event, Connected):
            self.wildcards_work = self.fetched_any = False
            self._loading_sites = ()
        elif (
            isinstance(event, Received)
            and not event.retained
            and not event.topic.startswith(self._topics.roster)
        ):
            return [event]  # the usual case, kept quick
        elif isinstance(event, Received) and self._topics.split(event.topic)[0]:
            if self._fetcher.requested(event.topic):
                self.fetched_any = True
            else:
                self.wildcards_work = True
        if isinstance(event, Received) and event.retained:
            self._retained_came = True
        self._fetcher.handle(event)
        events = self._pages.handle(event, now)
        for passed in events:
            if isinstance(passed, Received) and passed.topic == self._topics.roster and passed.retained:
                self._roster, self._fetch_at = passed.payload, now + _WILDCARD_SECONDS
        if self.wildcards_work:
            self._roster, self._fetch_at, self._loading_sites = b"", math.inf, ()
        return events

    def tick(self, now: float) -> list[Event]:
        """Let time pass. Returns any event to pass on."""
        self._retry_pages(now)
        if now >= self._fetch_at:
            with suppress(MessageError):  # the reader has reported it
                self._loading_sites = Roster.decode(self._roster).sites
                self._request(self._fetched)
            self._roster, self._fetch_at = b"", math.inf
        self._fetcher.tick(now)
        if self._loading_sites and self._fetcher.done:
            self._request(self._later)
            self._loading_sites = ()
        return self._pages.tick(now)

    def _retry_pages(self, now: float) -> None:
        """Pages queue behind the sites' retained messages, and a broker whose queue is full drops them."""
        self._resubscribing = False
        if not self._pages.overdue:
            self._retry_at, self._retries, self.missing_pages = now + PAGE_TIMEOUT, 0, False
        elif self._retained_came:
            self._retry_at = now + PAGE_TIMEOUT
        elif now >= self._retry_at and self._retries < _MAX_PAGE_RETRIES:
            self._retry_at, self._resubscribing = now + PAGE_TIMEOUT, True
            self._retries += 1
        elif now >= self._retry_at:
            self.missing_pages = True
        self._retained_came = False

    def _request(self, kinds: Sequence[SiteTopic]) -> None:
        self._fetcher.request(self._topics.site(site, kind) for kind in kinds for site in self._loading_sites)
