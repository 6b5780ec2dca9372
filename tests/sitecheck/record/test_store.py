"""The readings on a node's disk, through damage, limits and wrong clocks."""

import random
import shutil

import pytest

from broker.common.files import MIB
from sitecheck.record.store import ReadingStore
from sitecheck.record.transfer import Request
from tests.sitecheck.record.blocks import START, WALL, block_of, counting

DAY = 86400


def stretches(store, since=float("inf"), wall=WALL):
    """The readings, cut where positions jump."""
    found, request = [], Request(0, since=since)
    while (answer := store.answer(request, wall)).block:
        if answer.first != request.start:
            found.append([])
        found[-1] += answer.block.columns["x"].values
        request = Request(0, answer.store, answer.first + len(answer.block))
    return found


@pytest.fixture
def filled(tmp_path):
    store = ReadingStore(tmp_path, MIB, 0, WALL)
    for batch in range(3):
        store.append(counting([2 * batch, 2 * batch + 1]), DAY, batch)
    return store


def test_damage_to_any_byte_loses_only_its_frame(tmp_path, filled):
    [file] = tmp_path.iterdir()
    whole, outcomes = file.read_bytes(), set()
    for at in range(len(whole)):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        outcomes.add(str(stretches(ReadingStore(tmp_path, MIB, 0, WALL))).replace(".0", ""))
    assert outcomes == {"[[2, 3, 4, 5]]", "[[0, 1], [4, 5]]", "[[0, 1, 2, 3]]"}


@pytest.mark.parametrize("wall", [WALL + 60, 0], ids=["right clock", "clock at 1970"])
def test_rows_after_a_torn_end_are_kept_under_new_positions(tmp_path, filled, wall):
    [file], before = tmp_path.iterdir(), filled.answer(Request(0), WALL)
    file.write_bytes(file.read_bytes()[:-5])
    store = ReadingStore(tmp_path, MIB, 0, wall)
    store.append(counting([6]), DAY, 0)
    assert stretches(store) == [[0, 1, 2, 3], [6]]
    assert list(store.answer(Request(0, before.store, before.end), wall).block.columns["x"].values) == [6]


def test_age_is_running_time_so_a_stepped_clock_deletes_nothing(tmp_path):
    for day in range(5):  # each day is a run, after which the machine's clocks start anywhere
        store = ReadingStore(tmp_path, MIB, 100, WALL + (-1) ** day * 1e9)
        store.append(counting([day]), 2.5 * DAY, 100 + DAY)
    assert stretches(store) == [[2], [3], [4]]
    store.prune(2.5 * DAY, 100 + 4 * DAY)
    assert list(tmp_path.iterdir()) == []


def test_the_size_limit_drops_the_oldest(tmp_path):
    store, chance, limit = ReadingStore(tmp_path, 80_000, 0, WALL), random.Random(1), 80_000
    for batch in range(60):
        store.append(block_of((START, {"x": batch + chance.random()}) for _ in range(300)), DAY, batch)
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= limit
    [kept] = stretches(store)
    assert sorted({int(value) for value in kept}) == list(range(60 - len(kept) // 300, 60))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) > 0.85 * limit


def test_room_is_left_for_the_rules(tmp_path, filled, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(total=1000 * MIB, free=MIB)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match="nearly full"):
        filled.append(counting([6]), DAY, 3)


def test_since_cuts_within_a_frame(filled):
    assert stretches(filled, since=7.5, wall=WALL + 10) == [[3, 4, 5]]
    assert stretches(filled, since=1, wall=WALL + 10) == []


def test_files_of_another_format_are_left_alone(tmp_path):
    (later := tmp_path / f"{1:016x}-{1:08x}.rec2").write_bytes(b"unknown")
    ReadingStore(tmp_path, 0, 0, WALL).prune(0, DAY)
    assert later.read_bytes() == b"unknown"
