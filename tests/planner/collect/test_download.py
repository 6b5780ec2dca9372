"""From a real store to CSV files, with no broker in between."""

import json
import math
import random
import shutil

import numpy as np
import pytest

from broker.common.errors import InputError
from broker.common.files import MIB
from planner.collect import folder as folder_module
from planner.collect.download import Download
from planner.collect.folder import INDEX, SiteFolder
from planner.history.load import load_history
from sitecheck.record.store import ReadingStore
from sitecheck.record.transfer import Answer, Piece, Request
from tests.sitecheck.record.blocks import START, WALL, block_of, counting
from tests.sitecheck.record.test_codec import damaged
from tests.support import ROOT

DAY = 86400


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("sitecheck.record.store.ANSWER_READINGS", 4)
    monkeypatch.setattr("os.fsync", lambda handle: None)


@pytest.fixture
def store(tmp_path):
    return ReadingStore(tmp_path / "node", MIB, 0, WALL)


def put(store, *blocks):
    for block in blocks:
        store.append(block, DAY, 0)


def fetch(store, folder, since=math.inf, wall=WALL, site="a", alter=lambda data: data):
    folder.mkdir(exist_ok=True)
    download, now = Download(SiteFolder(folder, "trial", site), since, 30), 0
    while not download.done:
        if payload := download.request(now := now + 1):
            request = Request.decode(payload)
            data = alter(store.answer(request, wall).encode())
            download.take(Piece(request.id, 0, len(data), data).encode(), now)
    return download


def cells(folder):
    lines = [line for path in sorted(folder.glob("a/*.csv")) for line in path.read_text().splitlines()[1:]]
    return " ".join(line.partition(",")[2].replace(".0", "") for line in lines)


def test_only_what_is_missing_is_fetched_and_the_files_stay_in_order(store, tmp_path):
    put(store, *(counting(range(n, n + 3)) for n in range(0, 12, 3)))
    assert fetch(store, tmp_path, since=2, wall=WALL + 12).readings == 2
    put(store, counting(range(12, 16)))
    assert fetch(store, tmp_path, since=2, wall=WALL + 16).readings == 2
    assert cells(tmp_path) == "10 11 14 15"
    assert [fetch(store, tmp_path).readings for _ in range(2)] == [12, 0]
    assert cells(tmp_path) == " ".join(map(str, range(16)))


def test_a_restart_is_one_unknown_row_whichever_side_comes_first(store, tmp_path):
    put(store, counting([0, 1]))
    store = ReadingStore(tmp_path / "node", MIB, 0, WALL + 5)
    put(store, counting([5, 6]))
    for name, ages in {"all": [], "newest first": [2], "more than the newest": [6]}.items():
        for since in (*ages, math.inf, math.inf):
            assert fetch(store, tmp_path / name, since, WALL + 7).complete
        assert cells(tmp_path / name) == "0 1 nan 5 6"


def test_a_reinstalled_node_and_then_its_old_disk_repeat_nothing(store, tmp_path):
    other = ReadingStore(tmp_path / "other", MIB, 0, WALL)
    put(store, counting([0, 1]))
    put(other, counting([2]))
    assert [fetch(each, tmp_path).readings for each in (store, other, store, other)] == [2, 1, 0, 0]


@pytest.mark.parametrize("cleans_up", [True, False], ids=["interrupted", "killed"])
def test_stopping_at_any_write_loses_and_repeats_nothing(store, tmp_path, monkeypatch, cleans_up):
    month = 31 * DAY * 1000
    put(store, *(block_of([(START + n // 3 * month + n, {"xy"[n > 6]: n})]) for n in range(10)))
    fetch(store, tmp_path / "whole")
    for count in range(1, 1000):
        folder, syncs = tmp_path / str(count), [None] * (count - 1)
        fetch(store, folder, since=1, wall=WALL + 3 * 31 * DAY)
        with monkeypatch.context() as patch:
            patch.setattr("os.fsync", lambda handle, left=syncs: left.pop())
            if not cleans_up:
                patch.setattr(SiteFolder, "_cut", lambda *_: None)
            try:
                fetch(store, folder)
                break
            except IndexError:  # raised by the first fsync too many
                pass
        fetch(store, folder)
        assert cells(folder) == cells(tmp_path / "whole"), count
    assert count > 10 and cells(folder) == "0 1 2 3 4 5 6, ,7 ,8 9"


def test_readings_of_one_time_share_a_row_unless_a_sensor_repeats(store, tmp_path):
    put(store, block_of([(START, {"x": 1}), (START, {"y": 2}), (START, {"y": 3}), (START - 1, {"x": 0})]))
    fetch(store, tmp_path)
    assert cells(tmp_path) == "0, 1,2 ,3"


def test_a_deleted_file_is_fetched_again(store, tmp_path):
    put(store, counting([0, 1]))
    fetch(store, tmp_path)
    (tmp_path / "a/2027-01.csv").unlink()
    assert fetch(store, tmp_path).readings == 2 and cells(tmp_path) == "0 1"


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("2027-01.csv", lambda text: text.replace(",", ";"), "has been changed"),
        ("2027-01.csv", lambda text: text.replace("\n", "\r\n"), "has been changed"),
        (INDEX, lambda text: text[:30], "not JSON"),
        (INDEX, lambda text: text.replace("trial", "other"), "another folder"),
        (INDEX, lambda text: text.replace('"format":1', '"format":2'), "newer"),
        (INDEX, lambda text: text.replace('"appending":{}', '"appending":{"../x":0}'), "month's file"),
        (INDEX, lambda text: json.dumps(json.loads(text) | {"held": []}), "does not list it"),
    ],
)
def test_a_changed_folder_is_refused_and_left_as_it_is(store, tmp_path, name, change, words):
    put(store, counting([0]))
    fetch(store, tmp_path)
    (tmp_path / "a" / name).write_text(change((tmp_path / "a" / name).read_text()), newline="")
    before = {path: path.read_bytes() for path in (tmp_path / "a").iterdir()}
    put(store, counting([1]))
    with pytest.raises(InputError, match=words):
        fetch(store, tmp_path)
    assert {path: path.read_bytes() for path in (tmp_path / "a").iterdir()} == before


@pytest.mark.parametrize("sites", [["a"], ["a", "../b"]])
@pytest.mark.parametrize("name", ["kw", "=1+1", 'a, "b"', "time", "value", "name", "id", "date"])
def test_a_history_reads_the_folder_back_exactly(tmp_path, sites, name):
    columns = {"=1+1": "'=1+1", "time": "time #2"}  # these two need a `column` in the spec
    readings, wanted = [8.125, 1e-7, 0.1 + 0.2, math.nan, -1234.567, 1e22], {}
    for site, sensor in zip(sites, [name, "other"], strict=False):
        store, wanted[sensor] = ReadingStore(tmp_path / sensor, MIB, 0, WALL), columns.get(sensor, sensor)
        # The last row is alone in its month.
        times = [START, START + 1, START + 1, START + 5002, START + 9000, START + 31 * DAY * 1000]
        put(store, block_of((time, {sensor: value}) for time, value in zip(times, readings, strict=True)))
        fetch(store, tmp_path / "out", site=site)
    history = load_history(tmp_path / "out", wanted)
    assert [round(1000 * time) for time in history.times] == times
    np.testing.assert_array_equal(history.values.T, [readings] * len(sites))


def test_no_answer_can_crash_it_or_keep_it_going(store, tmp_path):
    put(store, *(counting([n]) for n in range(6)))
    chance, complete = random.Random(1), 0

    def lying(data):
        answer = Answer.decode(data)
        near = [0, 1, answer.first + chance.randint(-3, 3), answer.end, 2**64 - 1]
        lie = {chance.choice(["recent", "end", "first"]): max(chance.choice(near), 0)}
        return answer._replace(**chance.choice([lie, lie, {}, {"store": chance.randrange(3)}])).encode()

    for count in range(300):
        alter = lying if count % 2 else lambda data: damaged(data, chance)
        complete += fetch(store, tmp_path / str(count), alter=alter).complete
        SiteFolder(tmp_path / str(count), "trial", "a")
    assert 10 < complete < 290


def test_a_lost_piece_is_asked_for_again_and_silence_ends(store, tmp_path):
    chance = random.Random(1)
    put(store, block_of((START + n, {"x": chance.random()}) for n in range(200)))
    download = Download(SiteFolder(tmp_path, "trial", "a"), math.inf, 30)
    first = Request.decode(download.request(0))
    data = store.answer(first, WALL).encode()
    for at in 0, 1024:
        download.take(Piece(first.id, at, len(data), data[at : at + 512]).encode(), 1)
    asked = [Request.decode(payload) for now in range(2, 40) if (payload := download.request(now))]
    assert 1 < len(asked) < 4 and first not in asked and {each[1:] for each in asked} == {first[1:]}
    assert download.done and not download.complete and cells(tmp_path) == ""


def test_a_node_cannot_make_files_without_end(store, tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "MAX_FILES", 5)
    put(store, *(block_of([(START + n * 31 * DAY * 1000, {"x": n})]) for n in range(8)))
    assert "months" in fetch(store, tmp_path).failure and len(list(tmp_path.glob("a/*.csv"))) <= 5


def test_the_stored_formats_still_open(tmp_path):
    shutil.copytree(ROOT / "tests/formats/3/record", tmp_path, dirs_exist_ok=True)
    store = ReadingStore(tmp_path / "readings", MIB, 0, WALL)
    assert fetch(store, tmp_path / "collected").readings == 1
    assert cells(tmp_path / "collected") == "1.5,230.10000610351562 nan, 0.30000000000000004,230.5 2,"
