"""Moving the limits of constraints that are in a spec already: `--accept` and `--keep-pruning`."""

import numpy as np
import pytest

from planner.learn.accept import review
from planner.learn.document import SpecDocument
from planner.learn.learner import learn_constraints
from planner.learn.summary import review_warnings
from tests.planner.learn.plant import Detector, history_of, plant, write_csv
from tests.support import run

HEAD = "name = 'x'\nstale_after = '3h'\n[sensors]\na = { site = 's' }\nb = { site = 's', max = 50 }\n[constraints]\n"


def accept(folder, constraints, **columns):
    """The new text of the constraints, and the warnings."""
    (folder / "spec.toml").write_text(HEAD + constraints)
    document = SpecDocument(folder / "spec.toml")
    found = review(document.movable, history_of(columns), document.spec.sensors)
    return document.with_moves(found.moves, folder / "out.toml").removeprefix(HEAD), list(
        review_warnings(found)
    )


def test_a_broken_limit_moves_a_tenth_of_the_width_past_the_extreme_and_nothing_else_changes(tmp_path):
    text = (
        "fuse = 'a <= 5'\n# Checked in May\n"
        "learned_range_a   = '0<=a <=  20'   # held on 100% of held-out rows; keep\n"
        'learned_range_b = "0 <= b <= 20"\n'
    )
    assert accept(tmp_path, text, a=[1.25, 22.25], b=[3, 4]) == (text.replace("<=  20", "<=  24.3"), [])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("-1 <= a - b <= 1", "-1.455 <= a - b <= 1"),
        ("-1 <= a - avg_over(a, '1h') <= 1", "-1 <= a - avg_over(a, '1h') <= 1.75"),
        ("0 <= avg_over(a + b, '2h') <= 5", "0 <= avg_over(a + b, '2h') <= 6.505"),
        ("0 <= block_avg(a + b, '2h') <= 4", "0 <= block_avg(a + b, '2h') <= 4.535"),
        ("0 <= increase(a, '2h') <= 2", "0 <= increase(a, '2h') <= 2.75"),
        ("a <= 3", "a <= 3.75"),
        ("3 >= a >= 0", "3.85 >= a >= 0"),
    ],
)
def test_every_form_of_constraint_can_be_moved(tmp_path, before, after):
    text, _ = accept(tmp_path, f'learned_x = "{before}"\n', a=[1, 2, 3.5, 3.5], b=[2.25, 3, 3.5, 3.5])
    assert text == f'learned_x = "{after}"\n'


@pytest.mark.parametrize(
    "text", ["abs(a - b) <= 1", "a <= b + 1", "0 <= a + 1 <= 2", "a + avg_over(b, '1h') <= 1"]
)
def test_a_form_that_learn_never_writes_is_not_touched(tmp_path, text):
    line = f'learned_x = "{text}"\n'
    assert accept(tmp_path, line, a=[9, 9, 9], b=[0, 0, 0])[0] == line


def test_a_limit_on_the_resolution_step_moves_off_it(tmp_path):
    text, _ = accept(tmp_path, "learned_x = '-0.01 <= a - b <= 0.01'\n", a=[0.27], b=[0.26])
    assert "<= 0.012" in text


def test_a_reading_on_a_limit_moves_it_only_if_a_node_would_find_it_broken(tmp_path):
    text, _ = accept(tmp_path, "learned_x = '0 <= a <= 0.1'\n", a=[0, 0.1])  # the float 0.1 is above 1/10
    assert text.startswith("learned_x = '0 <= a <= 0.11")


def test_a_large_move_is_warned_of(tmp_path):
    _, (warning,) = accept(tmp_path, "learned_x = '0 <= a <= 10'\n", a=[16])
    assert "can hide a fault: learned_x" in warning


def test_no_limit_follows_readings_past_the_declared_range(tmp_path):
    text, (warning,) = accept(tmp_path, "learned_x = '0 <= b <= 48'\n", b=[49, 999])
    assert text == "learned_x = '0 <= b <= 50'\n"
    assert "readings of b outside the declared range" in warning


def test_a_reading_too_large_for_any_limit_is_ignored(tmp_path):
    text, (warning,) = accept(tmp_path, "learned_x = '0 <= a <= 1'\n", a=[0.5, 1e300])
    assert text == "learned_x = '0 <= a <= 1'\n" and "ignored readings of a" in warning


def test_constraints_that_the_readings_cannot_judge_are_named(tmp_path):
    text = "learned_x = \"0 <= avg_over(a, '6h') <= 1\"\nlearned_y = '0 <= b <= 1'\n"
    after, (warning,) = accept(tmp_path, text, a=[5, 5])
    assert after == text and "cannot judge learned_x, learned_y" in warning


def test_accepted_readings_no_longer_alarm_and_accepting_them_again_moves_nothing(tmp_path):
    detector, later = Detector(tmp_path, plant()), plant(1, rows=300)
    later["east"][100:] += 30
    assert detector.alarms(later)[100:].all()
    document = SpecDocument(tmp_path / "out.toml")
    found = review(document.movable, history_of(later), document.spec.sensors)
    (tmp_path / "out.toml").write_text(document.with_moves(found.moves, tmp_path / "out.toml"))
    document = SpecDocument(tmp_path / "out.toml")
    detector.spec = document.spec
    assert not detector.alarms(later).any()
    assert not review(document.movable, history_of(later), document.spec.sensors).moves


def test_learning_again_can_keep_the_pruning_and_the_comments(tmp_path):
    text = (
        "learned_mine = '0 <= a <= 1'  # history: 0 to 1, drifting; ask first\nlearned_top = 'a - b <= 0'\n"
    )
    (tmp_path / "spec.toml").write_text(HEAD + text)
    document, random = SpecDocument(tmp_path / "spec.toml"), np.random.default_rng(0)
    history = history_of({"a": random.uniform(100, 101, 500), "b": random.uniform(10, 11, 500)})
    learned = learn_constraints(document.spec, history, keep=document.movable)
    (tmp_path / "out.toml").write_text(
        written := document.with_new_limits(learned.constraints, tmp_path / "out.toml")
    )
    assert {name: c.limits for name, c in SpecDocument(tmp_path / "out.toml").spec.constraints.items()} == {
        "learned_mine": pytest.approx((100, 101), abs=0.3),
        "learned_top": pytest.approx((-np.inf, 91), abs=0.6),
    }
    assert "# history: 100 to 101; ask first\n" in written


def test_the_command_reads_a_folder_that_has_only_some_sensors_and_shows_each_move(tmp_path):
    spec, folder = tmp_path / "spec.toml", tmp_path / "collected"
    spec.write_text(HEAD + "learned_range_a = '0 <= a <= 10'\nlearned_range_b = '0 <= b <= 10'\n")
    folder.mkdir()
    write_csv(folder / "north.csv", {"a": [1, 2.25, 30.25]})
    write_csv(folder / "north-later.csv", {"a": [1, 2, 3]}, first_row=3)
    shown = run("sitebounds", "learn", spec, "--accept", folder, "-o", tmp_path / "out.toml")
    assert "learned_range_a high 10 31.3 213% 1 large" in " ".join(shown.stdout.split())
    assert f"To undo this, go back to {spec}" in shown.stdout and "can hide a fault" in shown.stderr
    assert "cannot judge learned_range_b" in shown.stderr
    assert (tmp_path / "out.toml").read_text() == spec.read_text().replace("a <= 10", "a <= 31.3")
