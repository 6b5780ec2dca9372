"""A replay's findings in plain words, for the terminal and the report alike."""

import re

from broker.common.text import join_truncated, percent, pluralize
from planner.history.load import History
from planner.replay.labels import Detection
from planner.replay.outcome import Outcome
from planner.simulate.alert_episodes import learned_places
from planner.simulate.cost_wording import amount, basis
from planner.simulate.score import Score
from sitecheck.core.durations import format_duration

FIXED_SHARES = "fixed shares, no reserve"
_MAX_SENSORS = 5
_WHAT_AN_ALERT_IS = (
    "An alert is a run of rows that are not ok. It is real if a limit was broken during it, "
    "so false-alarm rows next to a violation are part of a real alert."
)


def moment(history: History, row: int) -> str:
    """A row's time. The reader puts times with no date in 1970, and numbers the rows that have no time."""
    stamp = history.stamps[row]
    if stamp.isdecimal():
        return f"row {int(stamp):,}"
    day, clock = stamp.split("T")
    if day.startswith("1970"):
        return f"day {history.times[row] // 86400 + 1:.0f} {clock.removesuffix('Z')}"
    clock = re.sub(r"^(..:..):00(?!\.)", r"\1", clock)
    return f"{day} {clock.replace('Z', ' UTC')}"


def scope(outcome: Outcome) -> str:
    """What was replayed."""
    plan, history = outcome.plan, outcome.history
    period = f", {moment(history, 0)} to {moment(history, -1)}" if outcome.comparison.seconds else ""
    return (
        f"{pluralize(len(plan.constraints), 'constraint')}, {pluralize(len(plan.sites), 'site')}, "
        f"{pluralize(outcome.rows, 'row')}{period}"
    )


def held_out(outcome: Outcome) -> str | None:
    """Says so if the fit saw none of the rows."""
    if outcome.skipped_rows:
        return (
            f"These rows were held out of the fit. The {outcome.skipped_rows:,} before them are not scored."
        )
    if outcome.seen is not None and not outcome.seen.length:
        return "The plan was fitted on other rows than these."
    return None


def not_held_out(outcome: Outcome) -> str | None:
    """The warning to give if the plan was fitted on some of the rows."""
    seen = outcome.seen
    if seen is None or not seen.length:
        return None
    which = (
        "these rows" if seen.length == outcome.rows else f"{percent(seen.length, outcome.rows)} of these rows"
    )
    if seen.identical:
        finding = f"The plan was fitted on {which}, so the figures are optimistic."
    else:
        finding = f"The plan was fitted on the period of {which}, so the figures may be optimistic."
    return (
        f"{finding} For a fair test, replay later data, or plan with --hold-out 25% and replay the same data."
    )


def fault(outcome: Outcome) -> str | None:
    """The error to raise if a verdict contradicted the truth."""
    score = outcome.score
    if not (score.missed or score.wrongly_violated):
        return None
    return (
        f"THE GUARANTEE FAILED: {pluralize(score.missed, 'row')} showed ok while a constraint was broken or "
        f"could not be known, and {score.wrongly_violated:,} showed violated when the readings do not prove it. "
        "This is a bug in sitebounds. Do not rely on this plan, and report it with the plan and the file."
    )


def shown_as(score: Score) -> str:
    """Which verdicts the real violations got."""
    for verdict, count in score.violations_shown.items():
        if count == score.violations > 1:
            return f"all shown as {verdict}"
    shown = [f"{count:,} as {verdict}" for verdict, count in score.violations_shown.items() if count]
    return ", ".join(reversed(shown)).replace(" as ", " shown as ", 1)


def false_alarms(score: Score, rows: int) -> str:
    """How often the verdict was `at_risk` while the constraint held."""
    if not score.false_alarms:
        return "There were no false alarms."
    return f"There was a false alarm on {percent(score.false_alarms, rows)} of rows."


def message_notes(outcome: Outcome) -> list[str]:
    """What the table of messages includes and leaves out."""
    lines = []
    if asks := sum(wire.asks for wire in outcome.run.wires.values()):
        lines.append(f"This plan's messages include {pluralize(asks, 'ask')} and their answers.")
    if isinstance(outcome.fixed_shares, str):
        lines.append(f"The scheme of {FIXED_SHARES} is left out: {outcome.fixed_shares}.")
    return lines


def missing_readings(outcome: Outcome) -> list[str]:
    """The sensors behind unknown rows, those that left their ranges, and what was assumed."""
    gaps, lines = outcome.gaps, []
    if gaps.unknown:
        lines.append(f"Unknown because there was no usable reading from {_by_sensor(gaps.unknown)}.")
    if gaps.filling:
        lines.append(
            f"Unknown while a window was filling, at the start or after a gap: {_by_sensor(gaps.filling)}."
        )
    if gaps.out_of_range:
        lines.append(
            f"Out of the declared range, and so treated as faults: {_by_sensor(gaps.out_of_range)}. "
            "If those readings are real, widen min and max."
        )
    if gaps.assumed:
        lines.append(
            f"Assumed to be within range while missing: {_by_sensor(gaps.assumed)}. "
            f"That let {pluralize(outcome.score.ok_by_assumption, 'row')} show ok."
        )
    return lines


def _by_sensor(counts: dict[str, int]) -> str:
    return join_truncated(
        [f"{name} ({pluralize(rows, 'row')})" for name, rows in counts.items()], _MAX_SENSORS
    )


def rate(outcome: Outcome, count: int) -> str:
    """A number of alerts per week, or in all if the rows have no times."""
    weekly = outcome.weekly(count)
    if weekly is None:
        return f"{count:,}"
    return f"{weekly:,.0f}" if weekly >= 10 else f"{weekly:.2g}"


def alert_count(outcome: Outcome, count: int) -> str:
    """A number of alerts, with its rate per week."""
    return (
        f"{count:,} ({rate(outcome, count)} a week)" if count and outcome.comparison.seconds else f"{count:,}"
    )


def alerts_title(outcome: Outcome) -> str:
    """Over what period alerts are counted, and under what `--for`."""
    seconds = outcome.comparison.seconds
    return (f"alerts in {format_duration(seconds)}" if seconds else "alerts") + hold_note(outcome)


def hold_note(outcome: Outcome) -> str:
    """The words to add to a count of alerts if `--for` was applied."""
    return f", with --for {format_duration(outcome.hold, exact=True)}" if outcome.hold else ""


def hidden_by_hold(outcome: Outcome) -> str | None:
    """Says so if `--for` kept real violations from raising an alert."""
    if not outcome.alerts.too_short:
        return None
    violations = pluralize(outcome.alerts.too_short, "real violation")
    return f"With --for {format_duration(outcome.hold, exact=True)}, {violations} ended too soon to raise an alert."


def alert_notes(outcome: Outcome) -> list[str]:
    """What an alert is, what `--for` hid, and what `--confirm` would cost."""
    lines, comparison = [_WHAT_AN_ALERT_IS], outcome.comparison
    if note := hidden_by_hold(outcome):
        lines.append(note)
    if outcome.with_confirm is None:
        return lines
    if hidden := outcome.with_confirm.alerts.too_short:
        lines.append(f"With --confirm, --for would hide {pluralize(hidden, 'real violation')}.")
    if (total := outcome.with_confirm.total_bytes) is None:
        price = "Add --confirm to this replay to see what it would cost."
    else:
        price = (
            f"It would cost {amount(comparison, total)} {basis(comparison)}, "
            f"against this plan's {amount(comparison, comparison.costs.plan.total)}."
        )
    return [
        *lines,
        f"With --confirm the monitor asks the sites, and each at_risk becomes ok or violated. {price}",
    ]


def delay(outcome: Outcome, rows: float, seconds: float) -> str:
    """A detection delay."""
    in_rows = pluralize(int(rows), "row") if rows == int(rows) else f"{rows:,.1f} rows"
    if not (seconds and outcome.comparison.seconds):
        return in_rows
    return f"{format_duration(seconds)} ({in_rows})"


def label_rates(found: Detection) -> tuple[str, str]:
    """The detection rate and the false-alarm rate against the labels. A rate over no rows is a dash."""
    return (
        percent(found.detected_rows, found.anomalous_rows) if found.anomalous_rows else "-",
        percent(found.false_alarm_rows, found.normal_rows) if found.normal_rows else "-",
    )


def label_notes(outcome: Outcome) -> list[str]:
    """Which rows the scores against the labels leave out."""
    if (detection := outcome.detection) is None:
        return []
    lines = [
        "Each row is scored by itself, with no point adjustment. Here any verdict but ok on a normal row is "
        "false. Elsewhere, real and false say whether a constraint was broken, whatever the label."
    ]
    if detection.warm_up_rows:
        lines.append(
            f"Not scored, as windows were filling: the first {pluralize(detection.warm_up_rows, 'row')}."
        )
    if detection.unlabelled_rows:
        lines.append(
            f"Not scored, with a negative or unreadable label: {pluralize(detection.unlabelled_rows, 'row')}."
        )
    return lines


def incidents_title(outcome: Outcome) -> str:
    """How many incidents the learned constraints had."""
    learned = pluralize(len(learned_places(outcome.plan)), "learned constraint")
    return f"{pluralize(len(outcome.incidents), 'incident')} among {learned}"
