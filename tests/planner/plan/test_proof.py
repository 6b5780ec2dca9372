import json
import math
import random
from fractions import Fraction

import pytest

from broker.common.errors import InputError, ProofError
from planner.plan.file import load_plan, plan_id, save_plan
from planner.plan.proof import exact_sum
from tests.support import ROOT, meters, plan_file, plan_of, run

CONSTRAINTS = {"total": "a + b + c <= 100/3", "window": "5 <= a + b <= 170"}


def edited(tmp_path, edit):
    path = plan_file(tmp_path, meters("abc"), CONSTRAINTS)
    document = json.loads(path.read_text())
    edit(document, document["sites"]["a"]["rules"])
    path.write_text(json.dumps(document))
    return path


def nudge(rule, key, toward):
    rule[key] = math.nextafter(rule[key], toward)


def merge_b_into_a(plan, rules):
    rules += plan["sites"].pop("b")["rules"]


def test_a_plan_opens_as_it_was_saved(tmp_path):
    plan = plan_of(
        tmp_path, meters("abc") | {"d": {"unit": "°C", "topic": "t", "stale_after": "2h"}}, CONSTRAINTS
    )
    save_plan(plan, tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json") == plan
    assert plan_id(load_plan(tmp_path / "plan.json")) == plan_id(plan)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda plan, rules: nudge(rules[0], "max", math.inf), "'total': the rules' max bounds"),
        (lambda plan, rules: nudge(rules[1], "min", -math.inf), "'window': the rules' min bounds"),
        (lambda plan, rules: rules[1].update(max=rules[1]["max"] + 1e-9), "from the reserve"),
        (lambda plan, rules: rules[0].update(max=None), "has no max"),
        (lambda plan, rules: rules[0].update(terms={"a": 0.5}), "terms differ"),
        (lambda plan, rules: rules.pop(0), "terms differ"),
        (lambda plan, rules: rules.append(rules[0] | {"max": -50}), "in two of its rules"),
        (lambda plan, rules: rules.append(rules[0] | {"constraint": "x"}), "not among the constraints"),
        (lambda plan, rules: plan["sites"]["b"]["sensors"].update(a={}), "at two sites"),
        (merge_b_into_a, "'a' has several rules for one constraint"),
        (lambda plan, rules: plan["sites"].pop("c"), "unknown sensor 'c'"),
        (lambda plan, rules: plan["constraints"]["total"].update(max="40"), "differ from its text"),
    ],
)
def test_an_edited_plan_fails_its_proof(tmp_path, edit, words):
    with pytest.raises(ProofError, match=words):
        load_plan(edited(tmp_path, edit))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda plan, rules: plan.update(format=4), "newer than this release"),
        (
            lambda plan, rules: rules[0].update(max=math.nan),
            "site 'a': rule 1: its max must be a finite number",
        ),
        (lambda plan, rules: rules[0].pop("max"), "max is missing"),
        (lambda plan, rules: plan.update(sites=[]), "sites must be an object"),
        (lambda plan, rules: plan.update(name="a/b"), "topic level"),
        (lambda plan, rules: plan["constraints"]["total"].update(max="1e999999"), "exact number"),
    ],
)
def test_a_malformed_plan_is_bad_input(tmp_path, edit, words):
    with pytest.raises(InputError, match=words):
        load_plan(edited(tmp_path, edit))


def test_verify_exits_with_the_contracts_codes(tmp_path):
    assert "proven" in run("sitebounds", "verify", edited(tmp_path, lambda plan, rules: None)).stdout
    run(
        "sitebounds", "verify", edited(tmp_path, lambda plan, rules: nudge(rules[0], "max", math.inf)), code=1
    )
    run("sitebounds", "verify", ROOT / "configs/paper.toml", code=2)


@pytest.mark.parametrize(
    "edit",
    [
        lambda plan, rules: plan.update(heartbaet=1),
        lambda plan, rules: plan["constraints"]["total"].update(limit="5"),
        lambda plan, rules: plan["sites"]["a"].update(topic="t"),
        lambda plan, rules: plan["sites"]["a"]["sensors"]["a"].update(stale=5),
        lambda plan, rules: rules[0].update(maxx=5),
        lambda plan, rules: rules[0].update(band={"widht": 5}),
    ],
)
def test_an_unknown_key_in_a_plan_is_refused(tmp_path, edit):
    with pytest.raises(InputError, match=r"has the unknown key|band"):
        load_plan(edited(tmp_path, edit))


def test_a_format_1_plan_cannot_carry_a_key_that_old_nodes_would_ignore(tmp_path):
    path = edited(tmp_path, lambda plan, rules: plan["sites"]["a"]["sensors"]["a"].update(where={"id": 7}))
    with pytest.raises(InputError, match="says format 1, but has keys of format 2"):
        load_plan(path)


@pytest.mark.parametrize("exponents", [(0, 1), (-60, 60), (-1074, 1023), (1020, 1023)])
def test_a_sum_is_exact_at_any_scale(exponents):
    chance = random.Random(0)
    for count in range(40):
        values = [math.ldexp(chance.uniform(-1, 1), chance.randint(*exponents)) for _ in range(count)]
        values += [-value for value in values[::3]]
        assert exact_sum(values) == sum(map(Fraction, values))


def test_a_sum_with_an_infinite_bound_has_no_value():
    with pytest.raises(OverflowError):
        exact_sum([1.0, math.inf])
