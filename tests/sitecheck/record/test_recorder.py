"""The recorder's thread on a bad disk, and the pacing of its answers."""

import errno
import math
import os
import threading

import pytest

from broker.common.clock import monotonic
from broker.common.events import Delivered, Disconnected, Received
from broker.common.files import MIB
from broker.common.topics import Topics
from sitecheck.core.status import OFFLINE
from sitecheck.record import recorder as module
from sitecheck.record.transfer import MAX_PIECE, Answer, Piece, Request, Sender
from tests.sitecheck.record.blocks import rows_of
from tests.support import plan_of, wait_for

FETCH = Topics("trial").site("a", "fetch")


@pytest.fixture
def recorder(tmp_path):
    made = module.Recorder(tmp_path, Topics("trial"), "a", keep=86400, max_bytes=MIB, wake=lambda: None)
    yield made
    made.close()


def ask(recorder, after=None):
    request = Request(7) if after is None else Request(7, after.store, after.first + len(after.block))
    recorder.handle(Received(FETCH, request.encode()))
    message = wait_for(recorder.outgoing, "an answer")
    recorder.handle(Delivered(message.receipt))
    assert recorder.outgoing() is None
    return Answer.decode(Piece.decode(message.payload).data)


def values(answer):
    return [row["x"] for _, row in rows_of(answer.block) if row]


def add(recorder, *numbers):
    for number in numbers:
        recorder.add({"x": number}, monotonic())


def follow(recorder, folder, constraint, when_offline=0):
    device = {"topic": "x", "availability": "x/LWT", "stale_after": 10, "when_offline": when_offline}
    plan = plan_of(folder, {"x": {"site": "a", "min": 0, "max": 9, **device}}, {"limit": constraint})
    recorder.follow([plan.sites["a"]])


def test_a_when_offline_value_is_kept_again_before_it_would_go_stale(recorder, tmp_path):
    follow(recorder, tmp_path, "x <= 5", when_offline=2)
    for start, ending in (0, 3), (100, math.nan):
        recorder.add({"x": OFFLINE}, start)
        for second in range(12):
            recorder.tick(start + second)
        recorder.add({"x": ending}, start + 12)
        recorder.tick(start + 50)
    answer = ask(recorder)
    times = [(time - answer.block.times[0]) / 1000 for time in answer.block.times]
    assert times == pytest.approx([0, 5, 10, 12, 100, 105, 110, 112], abs=0.5)
    assert list(answer.block.columns["x"].values) == pytest.approx(
        [2, 2, 2, 3, 2, 2, 2, math.nan], nan_ok=True
    )


def test_an_offline_counter_is_kept_as_unknown_and_a_replan_ends_the_old_value(recorder, tmp_path):
    follow(recorder, tmp_path, "x <= 5")
    recorder.add({"x": OFFLINE}, 0)
    follow(recorder, tmp_path, "increase(x, '1h') <= 5")
    recorder.tick(50)
    recorder.add({"x": OFFLINE}, 60)
    assert list(ask(recorder).block.columns["x"].values) == pytest.approx([0, math.nan], nan_ok=True)


def test_a_full_disk_is_told_once_and_loses_nothing_that_fits_in_memory(recorder, monkeypatch, caplog):
    def full(handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    add(recorder, 1)
    assert values(ask(recorder)) == [1]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for number in 2, 3:
            add(recorder, number)
            assert (values(answer := ask(recorder)), answer.fault) == ([1], "No space left on device")
    assert (values(answer := ask(recorder)), answer.fault) == ([1, 2, 3], "")
    assert caplog.text.count("cannot record") == 1


def test_a_disk_that_hangs_holds_up_no_reading_and_leaves_a_marked_gap(recorder, monkeypatch, caplog):
    stuck, freed = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda handle: stuck.set() or freed.wait())
    monkeypatch.setattr(module, "BATCH_READINGS", 2)
    monkeypatch.setattr(module, "MAX_BATCHES", 2)
    add(recorder, 0, 1)
    assert stuck.wait(30)
    add(recorder, *range(2, 101))
    freed.set()
    first = ask(recorder)
    second = ask(recorder, after=first)
    assert (values(first), values(second)) == ([0, 1, 2, 3], [100]) and second.first > first.first + 4
    assert caplog.text.count("being lost") == 1


def test_a_plan_without_record_keeps_nothing_and_deletes_nothing(recorder):
    for number, seconds in (1, 60), (2, None), (3, 60):
        recorder.keep_for(seconds)
        add(recorder, number)
    first = ask(recorder)
    assert (values(first), values(ask(recorder, after=first))) == ([1], [3])


def test_junk_retained_requests_and_a_lost_link_leave_it_answering(recorder, caplog):
    recorder.handle(Received(FETCH, b"junk"))
    recorder.handle(Received(FETCH, Request(1).encode(), retained=True))
    recorder.handle(Received(FETCH, Request(2).encode()))
    assert Piece.decode(wait_for(recorder.outgoing, "an answer").payload).id == 2
    recorder.handle(Disconnected())
    add(recorder, 1)
    assert values(ask(recorder)) == [1] and "refused" in caplog.text


@pytest.mark.parametrize(
    ("rate", "round_trip", "largest"), [(1000, 0.1, 1024), (1e6, 0.1, MAX_PIECE), (1e6, 2, MAX_PIECE)]
)
def test_one_piece_is_under_way_and_takes_about_a_second_at_most(rate, round_trip, largest):
    sender, now, pieces, answer = Sender("t"), 0, [], bytes(range(256)) * 200
    sender.begin(1, answer)
    while sender.busy:
        message = sender.take(now)
        assert sender.take(now) is None
        pieces.append(Piece.decode(message.payload).data)
        now += round_trip + len(message.payload) / rate
        sender.delivered(message.receipt, now)
    assert b"".join(pieces) == answer and max(map(len, pieces)) == largest
