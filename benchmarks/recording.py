"""What `record` and `collect` cost: python -m benchmarks.recording [--days N | FILE ...]

With no file, it times `collect` on Mosquitto for a week of 5-second readings from 100 sites, and for ten weeks,
which writes 3.7 GB. The sites are simulated, in this process: each has a Sender, and all share one store.
With files, it prints a Markdown table of the bytes that their readings take on the link.
"""

import argparse
import logging
import math
import random
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import groupby
from pathlib import Path

from benchmarks.fleets import mosquitto
from benchmarks.measure import SITEBOUNDS, Cost, cost, report
from broker.client.access import Access
from broker.client.connection import Connection
from broker.common.events import Delivered, Publish, Received
from broker.common.files import MIB
from broker.common.topics import Topics
from broker.server.embedded import HOST, free_port
from planner import load_spec, make_plan
from planner.history.load import load_history
from planner.monitor.roster import Roster
from sitecheck.core.rules import SitePlan
from sitecheck.core.settings import USUAL_SETTINGS
from sitecheck.protocol.installed import InstalledRules
from sitecheck.protocol.messages import Revision, RuleUpdate
from sitecheck.record.codec import Block
from sitecheck.record.recorder import BATCH_READINGS
from sitecheck.record.store import ReadingStore
from sitecheck.record.transfer import ANSWER_READINGS, Answer, Request, Sender
from sitecheck.runtime.agent import Agent
from sitecheck.runtime.statedir import StateDir
from sitecheck.table import TableOptions, open_table

SITES, DAY, START = 100, 86400, 1_800_000_000_000
TOPICS = Topics("bench")
HEADERS, SEGMENT = 40, 1460  # bytes of TCP/IP headers, and the most that one packet carries
JITTER = 5  # milliseconds. A node dates a reading when it arrives


def blocks(readings: Iterable[tuple[float, float]], size: int) -> Iterator[Block]:
    """One sensor's (seconds, value) pairs, in blocks of `size` rows."""
    chance, block = random.Random(1), Block()
    for seconds, value in readings:
        block.add(START + round(1000 * seconds) + chance.randint(0, JITTER), {"reading": value})
        if len(block) == size:
            yield block
            block = Block()
    if block:
        yield block


def link_bytes(readings: list[tuple[float, float]]) -> int:
    """One `collect` of a site: its requests, the pieces, and every MQTT and TCP acknowledgement."""

    def message(topic: str, payload: bytes) -> int:
        packets = math.ceil((size := 8 + len(topic) + len(payload)) / SEGMENT)
        return size + HEADERS * (packets + math.ceil(packets / 2))

    sender, total = Sender(TOPICS.site("site01", "readings")), 0
    for block in blocks(readings, ANSWER_READINGS):
        total += message(TOPICS.site("site01", "fetch"), Request(0).encode())
        sender.begin(0, Answer(0, 0, 0, 0, block).encode())
        while piece := sender.take(0):
            total += message(piece.topic, piece.payload) + 4 + HEADERS
            sender.delivered(piece.receipt, 0)
    return total


def print_trace(path: Path) -> None:
    """The first 30 days, with each column a site of its own, so that no two readings share a time."""
    with open_table(path, TableOptions()) as table:
        history = load_history(path, {name: name for name in table.columns})
    seconds = history.times - history.times[0]
    count = at_once = daily = 0
    for values, given in zip(history.values.T, history.given.T & (seconds < 30 * DAY), strict=True):
        readings = list(zip(seconds[given].tolist(), values[given].tolist(), strict=True))
        count, at_once = count + len(readings), at_once + link_bytes(readings)
        daily += sum(link_bytes(list(day)) for _, day in groupby(readings, lambda pair: pair[0] // DAY))
    print(f"| {path.name.partition('.')[0]} | {at_once / count:.1f} | {daily / count:.1f} |", flush=True)


def serve(connection: Connection, store: ReadingStore, stop: threading.Event) -> None:
    """Answer for every site. They have the same rows, so each answer is made once."""
    answer = cache(lambda request: store.answer(request, START / 1000).encode())
    senders: dict[str, Sender] = {}
    owners = {}
    while not stop.is_set():
        for event in connection.poll(0.1):
            if isinstance(event, Received):
                site, request = TOPICS.split(event.topic)[0], Request.decode(event.payload)
                sender = senders.setdefault(site, Sender(TOPICS.site(site, "readings")))
                if sender.busy:
                    sender.abandon()
                sender.begin(request.id, answer(request._replace(id=0)))
            elif isinstance(event, Delivered):
                (sender := owners.pop(event.receipt)).delivered(event.receipt, time.monotonic())
            else:
                continue
            if piece := sender.take(time.monotonic()):
                owners[piece.receipt] = sender
                connection.send(piece)


def collecting(days: float) -> Cost:
    """One `collect` of this many days from every site."""
    chance, count, stop = random.Random(1), int(days * DAY / 5), threading.Event()
    with tempfile.TemporaryDirectory() as name, mosquitto(folder := Path(name)) as port:
        store = ReadingStore(folder / "store", 256 * MIB, 0, START / 1000)
        for block in blocks(((5 * n, round(chance.gauss(20, 1), 2)) for n in range(count)), BATCH_READINGS):
            store.append(block, math.inf, 0)
        sensors = "".join(f"m{site} = {{}}\n" for site in range(SITES))
        (folder / "spec.toml").write_text(f'name = "bench"\nrecord = "100d"\n[sensors]\n{sensors}')
        roster = Roster.of(make_plan(load_spec(folder / "spec.toml")).plan)
        with Connection(Access.of(url := f"mqtt://{HOST}:{port}"), [TOPICS.site("+", "fetch")]) as connection:
            while not connection.online:
                connection.poll(0.1)
            connection.send(Publish(TOPICS.roster, roster.encode(), retain=True))
            (sites := threading.Thread(target=serve, args=(connection, store, stop), daemon=True)).start()
            spent = cost(*SITEBOUNDS, "collect", "bench", "-o", folder / "out", "--broker", url, repeats=1)
            stop.set()
            sites.join()
        lines = sum(path.read_bytes().count(b"\n") - 1 for path in folder.glob("out/*/*.csv"))
    assert lines == SITES * count, "readings were lost or repeated"
    return spent


def checking(record: float | None, readings: int = 100_000) -> float:
    """The CPU seconds that a node takes over some readings, in all of its threads."""
    with tempfile.TemporaryDirectory() as name:
        update = RuleUpdate(
            "bench", "a", Revision(1, "p"), True, SitePlan({"a": USUAL_SETTINGS}, ()), {}, record=record
        )
        (disk := StateDir(Path(name), "bench", "a")).save_rules(InstalledRules((update,)))
        disk.close()
        access = Access.of(f"{HOST}:{free_port()}")
        agent = Agent(
            fleet="bench", site="a", access=access, state_dir=Path(name), on_status=lambda status: None
        )
        began = time.process_time()
        (node := threading.Thread(target=agent.run)).start()
        for number in range(readings):
            agent.deliver({"a": number % 991 / 100})
        agent.stop()
        node.join()
        return time.process_time() - began


def main() -> None:
    """Print the rows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", metavar="FILE", type=Path, nargs="*")
    parser.add_argument("--days", type=float, default=7, help="of the smaller run")
    args = parser.parse_args()
    if args.files:
        print("| Trace | Collected at once | Collected daily |\n|---|---|---|")
        for path in args.files:
            print_trace(path)
        return
    logging.disable()  # the node that is timed has no broker
    report("a node with / without record", checking(DAY), checking(None), None, "CPU s")
    small, large = collecting(args.days), collecting(10 * args.days)
    work = f"collect {10 * args.days:g} / {args.days:g} days of {SITES} sites"
    report(work, large.seconds, small.seconds, 12, remark="none lost")
    report(work, large.mib, small.mib, 10, "MiB")


if __name__ == "__main__":
    main()
