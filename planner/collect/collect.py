"""`sitebounds collect`: finds the fleet's sites, and drives a Download for each over one connection."""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.clock import monotonic
from broker.common.errors import InputError, MessageError, NoAnswerError
from broker.common.events import Publish, Received
from broker.common.files import locked
from broker.common.text import escape_control, join_truncated, pluralize, suggest
from broker.common.topics import Topics
from planner.collect.csv_file import stamp
from planner.collect.download import Download
from planner.collect.folder import SiteFolder
from planner.monitor.pages import PageAssembler
from planner.monitor.recovery import RosterTracker
from planner.monitor.roster import Roster
from sitecheck.core.documents import quote

_KEEPALIVE = 30  # sorting a large file can keep us from the socket for a while
_BROKER_SECONDS = 5.0  # for each broker to answer, and then to give its retained roster
_ENTRY_SECONDS = 2.0  # for the next retained entry: a round trip on a slow link
_AT_ONCE = 32  # sites. This bounds our memory, and keeps well within a broker's queue for one client
_SILENT_SECONDS = 1.0  # after this, a site that may be down no longer keeps another from starting
_PROGRESS_SECONDS = 0.5  # counting up a large fleet after every message would be slow
_FIRST_FORMAT = 3  # of a plan with `record`


def collect(
    fleet: str,
    access: Access,
    folder: Path,
    *,
    sites: Sequence[str] = (),
    since: float = math.inf,
    wait: float = 30,
    progress: Callable[[str], None] = lambda step: None,
) -> dict[str, Download]:
    """Fetch what `folder` lacks, and say how it went for each site. Raises InputError or NoAnswerError.

    Args:
        fleet, access: The fleet's name, and its broker.
        folder: Where the CSV files go.
        sites: The sites to ask; by default, all of those in the published plan.
        since: The age in seconds of the oldest reading wanted, by its node's clock.
        wait: Seconds of silence after which a site is given up on.
        progress: Is given a line about how far it has got.
    """
    topics = Topics(fleet)
    needed = [topics.roster, topics.site("+", "readings")]
    try:
        with Connection(access, needed, keepalive=_KEEPALIVE) as connection:
            connect_by = monotonic() + min(max(wait, 1), _BROKER_SECONDS * len(access.addresses))
            roster = _roster(connection, topics, needed, connect_by)
            if roster is None and not sites:
                sites = _sites_by_entries(connection, topics, needed)
            sites = _choose(fleet, roster, sites)
            folder.mkdir(parents=True, exist_ok=True)
            with locked(folder):
                downloads = {
                    site: Download(SiteFolder(folder, fleet, site), since, max(wait, 1)) for site in sites
                }
                _download(connection, topics, downloads, progress)
    except BlockingIOError:
        raise InputError(f"{folder}: another `collect` is writing to it. Wait for that one.") from None
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: {error.strerror}. Give a folder that you may write to, with free space."
        ) from None
    return downloads


def summary(downloads: Mapping[str, Download], folder: Path) -> str:
    """What has been fetched, in a line."""
    readings, size = (
        sum(each.readings for each in downloads.values()),
        sum(each.bytes for each in downloads.values()),
    )
    answered = sum(each.answered for each in downloads.values())
    sites = pluralize(len(downloads), "site")
    sites = sites if answered == len(downloads) else f"{answered:,} of {sites}"
    return f"{escape_control(str(folder))}: {pluralize(readings, 'new reading')} from {sites}, in {size / 1000:,.1f} kB"


def check_complete(downloads: Mapping[str, Download]) -> None:
    """Raise NoAnswerError, which names the sites, unless every one has given all that it has."""
    sites: dict[str, list[str]] = {}
    for site, download in downloads.items():
        if not download.complete:
            why = download.failure or ("it stopped answering" if download.answered else "no answer")
            sites.setdefault(why, []).append(site)
    if sites:
        reasons = "; ".join(f"{join_truncated(names, 50)}: {why}" for why, names in list(sites.items())[:10])
        hint = "Run this again to fetch the rest."
        if not any(download.answered for download in downloads.values()):
            hint = (
                "Check that the nodes run, that their plan has `record`, and that the ACL allows `collect`."
            )
        raise NoAnswerError(f"{reasons}. {hint}")


def _choose(fleet: str, roster: Roster | None, wanted: Sequence[str]) -> Sequence[str]:
    if roster is None:
        if not wanted:
            raise NoAnswerError(
                f"the broker has no plan for the fleet {quote(fleet)}. Check the name and --username. "
                "If it has lost its data, publish again, or name the sites with --site."
            )
        return wanted
    if roster.format < _FIRST_FORMAT:
        raise InputError(
            f'the plan of {quote(fleet)} keeps no readings. Add record = "30d" to the spec, then plan and publish.'
        )
    for site in wanted:
        if site not in roster.sites:
            raise InputError(f"--site: the plan has no site {quote(site)}.{suggest(site, roster.sites)}")
    return wanted or roster.sites


def _roster(connection: Connection, topics: Topics, needed: list[str], connect_by: float) -> Roster | None:
    """Connect, and wait for the published roster."""
    connection.quiet = True
    pages, deadline = PageAssembler(topics, math.inf), connect_by
    while monotonic() < max(deadline, pages.active_at + _BROKER_SECONDS):
        was_online, events = connection.ever_online, connection.poll(0.1)
        connection.check_accepted()
        if connection.ever_online and not was_online:
            deadline = monotonic() + _BROKER_SECONDS
        try:
            for event in (passed for each in events for passed in pages.handle(each, monotonic())):
                if isinstance(event, Received) and event.topic == topics.roster and event.payload:
                    return Roster.decode(event.payload)
        except MessageError as error:
            raise NoAnswerError(f"the roster on the broker cannot be read: {error}. Publish again.") from None
        connection.listen_to([*needed, *pages.subscriptions])
    if not connection.ever_online:
        raise NoAnswerError(f"cannot reach the broker. {connection.fault}.")
    return None


def _sites_by_entries(connection: Connection, topics: Topics, needed: list[str]) -> Sequence[str]:
    """The sites, from their pieces of a roster that the broker has lost. Empty unless every one has its piece there."""
    connection.listen_to([*needed, topics.site("+", "entry")])
    rosters, deadline = RosterTracker(secured=False), monotonic() + _ENTRY_SECONDS
    while not rosters.current.complete and (now := monotonic()) < deadline:
        for event in connection.poll(0.1):
            site, kind = topics.split(event.topic) if isinstance(event, Received) else ("", "")
            if isinstance(event, Received) and kind == "entry":
                with suppress(MessageError):
                    rosters.on_entry(site, event.payload, now)
                    deadline = now + _ENTRY_SECONDS if event.retained else deadline
        if now >= rosters.deadline:
            rosters.join()
    return rosters.current.sites if rosters.current.complete else ()


def _progress(downloads: Collection[Download]) -> str:
    done = f"{sum(each.done for each in downloads):,} of {pluralize(len(downloads), 'site')}"
    readings, size = sum(each.readings for each in downloads), sum(each.bytes for each in downloads)
    times = [each.reached for each in downloads if each.reached is not None and not each.done]
    reached = f", up to {stamp(min(times))[:16]}Z" if times else ""
    return f"{done}: {pluralize(readings, 'reading')} in {size / 1000:,.0f} kB{reached}"


def _download(
    connection: Connection, topics: Topics, downloads: Mapping[str, Download], progress: Callable[[str], None]
) -> None:
    waiting, active = deque(downloads), dict[str, Download]()
    shown_at = -math.inf
    while waiting or active:
        now = monotonic()
        room = _AT_ONCE - sum(now < each.heard_at + _SILENT_SECONDS for each in active.values())
        for _ in range(min(room, len(waiting))):
            site = waiting.popleft()
            active[site] = downloads[site]
        for site, download in list(active.items()):
            if request := download.request(now):
                connection.send(Publish(topics.site(site, "fetch"), request))
            if download.done:
                del active[site]
        if now >= shown_at + _PROGRESS_SECONDS:
            shown_at = now
            progress(_progress(downloads.values()))
        for event in connection.poll(0.1) if active else ():
            if isinstance(event, Received) and not event.retained:
                site, kind = topics.split(event.topic)
                if kind == "readings" and site in active:
                    active[site].take(event.payload, monotonic())
