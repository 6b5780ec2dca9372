import pytest

from planner.learn.constraint import LearnedConstraint
from planner.learn.document import SpecDocument
from planner.spec.load import load_spec

SENSORS = "[sensors]\na = { min = 0 }  # the main\nb = {}\n"


def learned(terms, low=-1.0, high=1.0, kind="value", seconds=None):
    return LearnedConstraint(kind=kind, seconds=seconds, terms=terms, low=low, high=high, seen=(-0.5, 0.75))


def rewrite(folder, text, constraints, output="out.toml"):
    (folder / "spec.toml").write_text(text, encoding="utf-8")
    written = SpecDocument(folder / "spec.toml").with_constraints(constraints, folder / output)
    (folder / output).write_text(written, encoding="utf-8")
    return written


def test_the_users_text_is_kept_word_for_word(tmp_path):
    text = f"# Mine.\nname = 'x'\n\n{SENSORS}\n# Limits\n[constraints]\n# The fuse\nfuse = 'a <= 9'  # amps\n"
    assert rewrite(tmp_path, text, [learned({"a": 1})]).startswith(text)


def test_a_comment_stays_with_the_table_below_it(tmp_path):
    text = f"name = 'x'\n[constraints]\nfuse = 'a <= 9'\n\n# The meters\n{SENSORS}"
    assert rewrite(tmp_path, text, [learned({"a": 1})]).endswith(f"\n\n# The meters\n{SENSORS}")


def test_a_constraint_has_a_name_an_expression_and_a_comment(tmp_path):
    constraint = learned({"a": 1, "b": -0.25}, -1.2345, 2.3456, "mean", 5400)
    assert rewrite(tmp_path, f"name = 'x'\n{SENSORS}", [constraint]).splitlines()[-1] == (
        "learned_mean_a_vs_b = \"-1.24 <= avg_over(a - 0.25*b, '90m') <= 2.35\"  # history: -0.5 to 0.75"
    )


@pytest.mark.parametrize(
    "text",
    [
        f"name = 'x'\n[constraints]\nfuse = 'a <= 9'\n{SENSORS}",
        f"name = 'x'\nconstraints = {{ fuse = 'a <= 9' }}\n{SENSORS}",
        f"name = 'x'\nconstraints.fuse = 'a <= 9'\n{SENSORS}",
        "name = 'x'\n[sensors.a]\n[constraints]\nfuse = 'a <= 9'\n[sensors.b]\nmin = 0",
        f"\ufeffname = 'x'\n{SENSORS}[constraints]\nfuse = 'a <= 9'".replace("\n", "\r\n"),
    ],
)
def test_any_layout_of_the_spec_keeps_its_constraints_and_sensors(tmp_path, text):
    rewrite(tmp_path, text, [learned({"a": 1})])
    spec = load_spec(tmp_path / "out.toml")
    assert list(spec.constraints) == ["fuse", "learned_range_a"]
    assert spec.sensors == load_spec(tmp_path / "spec.toml").sensors


def test_learning_again_replaces_what_was_learned_and_nothing_else(tmp_path):
    text = f"name = 'x'\n{SENSORS}[constraints]\nfuse = 'a <= 9'\n"
    old = [learned({"a": 1}), learned({"a": 1, "b": 1}), learned({"a": 1, "b": 2}, kind="block", seconds=60)]
    new = [learned({"b": 1})]
    assert rewrite(tmp_path, rewrite(tmp_path, text, old), new) == rewrite(tmp_path, text, new)


def test_a_constraint_added_below_the_learned_ones_is_kept(tmp_path):
    first = rewrite(tmp_path, f"name = 'x'\n{SENSORS}", [learned({"a": 1})])
    assert "mine = 'b <= 3'  # later" in rewrite(
        tmp_path, first + "mine = 'b <= 3'  # later\n", [learned({"b": 1})]
    )


def test_the_inventory_is_found_from_another_folder(tmp_path):
    (tmp_path / "meters.csv").write_text("sensor,site\na,north\n")
    (tmp_path / "deep").mkdir()
    text = rewrite(
        tmp_path, "name = 'x'\ninventory = 'meters.csv'  # all\n", [learned({"a": 1})], "deep/out.toml"
    )
    assert "inventory = '../meters.csv'  # all" in text
    assert load_spec(tmp_path / "deep/out.toml").sensors["a"].site == "north"


def test_awkward_sensor_names_give_valid_and_distinct_constraints(tmp_path):
    names = ["pump-1", "pump 1", "pump.1", "1st", "a`b", 'say "x"', "back\\slash", "é" * 64, "é" * 63, "t*"]
    sensors = "".join(f"'{name}' = {{ site = 's' }}\n" for name in names)
    constraints = [learned({name: 1}, kind="change", seconds=60) for name in names]
    rewrite(tmp_path, f"name = 'x'\n[sensors]\n{sensors}", constraints)
    assert [next(iter(c.terms)) for c in load_spec(tmp_path / "out.toml").constraints.values()] == names
