"""Formulas, schedules and local blocks as format 3 stores them. Never edit a sample."""

import json
from datetime import datetime
from fractions import Fraction
from pathlib import Path

from sitebounds import load_plan, load_spec, save_plan
from tests.formats.samples import assert_keeps

SAMPLES = Path(__file__).parent / "3" / "tariffs"


def test_a_plan_opens_whole(tmp_path):
    plan = load_plan(SAMPLES / "plan.json")
    save_plan(plan, tmp_path / "plan.json")
    assert_keeps(*(json.loads((folder / "plan.json").read_text()) for folder in (tmp_path, SAMPLES)))
    assert plan.constraints == load_spec(SAMPLES / "spec.toml").constraints
    assert plan.formulas["drawn"].value({"volts": 200, "amps": 50}) == 10
    assert plan.sensors["solar"].when_offline == 0
    assert "block_increase(count, 1mo Europe/Brussels)" in plan.sites["depot"].windows


def test_its_periods_keep_their_meaning():
    feeder = load_plan(SAMPLES / "plan.json").constraints["feeder"]
    for time, limits in [
        ("2026-01-05T05:59+01", (-20, Fraction("90.1"))),
        ("2026-01-05T17:00+01", (-30, 60)),
        ("2026-07-06T20:00+02", (-30, 110)),
    ]:
        assert feeder.periods[feeder.schedule.period_at(datetime.fromisoformat(time).timestamp())] == limits
