"""The rules on flash."""

import shutil
import sys
from types import SimpleNamespace

import pytest

from sitecheck.micro import store
from tests.sitecheck.micro.boards import run_program
from tests.support import ROOT


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


@pytest.mark.parametrize("file_system", ["VfsLfs2", "VfsFat"])
def test_a_power_cut_at_any_write_leaves_the_old_rules_or_the_new(board, file_system):
    cuts = run_program(board, "power_cuts.py", file_system)
    assert {cut["outcome"] for cut in cuts} == {"old", "new"}
    assert {cut["outcome"] for cut in cuts if cut["saved"]} == {"new"}
    assert len(cuts) > 50


def test_a_new_board_has_no_rules_and_no_damage(path):
    assert store.load(str(path)) == ([], False)


def test_damage_is_remembered_until_a_save_clears_it(path):
    store.save(str(path), [b"one", b"two"], True)
    assert store.load(str(path)) == ([b"one", b"two"], True)


def test_a_file_that_is_cut_short_or_has_a_flipped_bit_is_damaged(path):
    store.save(str(path), [b"one", b"two"], False)
    whole = path.read_bytes()
    for at in range(len(whole) - 1):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]):
            path.write_bytes(content)
            assert store.load(str(path)) == ([], True), content


def test_a_file_in_format_1_opens(path):
    path.write_bytes(b"sitecheck_micro 1 whole 25b6746d5172ed63\none\ntwo\n")
    assert store.load(str(path)) == ([b"one", b"two"], False)


def on_chip(monkeypatch, chip, path):
    monkeypatch.setitem(sys.modules, "machine", SimpleNamespace(unique_id=lambda: chip))
    return store.board_id(str(path))


def test_boards_differ_if_either_their_chips_or_their_files_do(monkeypatch, path, tmp_path):
    first = on_chip(monkeypatch, b"1", path)
    assert on_chip(monkeypatch, b"1", path) == first
    assert first not in (on_chip(monkeypatch, b"2", path), on_chip(monkeypatch, b"1", tmp_path / "other"))


def test_a_board_that_cannot_write_has_its_chips_id_or_else_a_new_one(monkeypatch, path):
    assert store.board_id(str(path / "absent")) != store.board_id(str(path / "absent"))
    assert on_chip(monkeypatch, b"chip", path / "absent") == b"chip"


def test_a_stored_id_opens_and_one_that_is_cut_short_is_replaced(tmp_path):
    stored, path = tmp_path / "board.state.id", str(tmp_path / "board.state")
    shutil.copy(ROOT / "tests/formats/3/micro/board.state.id", stored)
    assert store.board_id(path) == b"1 5f0c2a9e71d4b863"
    stored.write_bytes(b"1 ")
    assert store.board_id(path) == stored.read_bytes() != b"1 "
