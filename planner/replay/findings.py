"""A replay's result in plain words, for the terminal and the report alike."""

import re

from broker.common.text import join_truncated, percent, pluralize
from planner.history.load import History
from planner.replay.anomalies import Detection
from planner.replay.outcome import Outcome
from planner.simulate.score import Score
from planner.terminal import Finding
from sitecheck.core.durations import format_duration

_MAX_SENSORS = 3  # named in one finding, so that it fits in two lines


def findings(outcome: Outcome) -> list[Finding]:
    """The result: what was caught, what was false, what was unknown, and the cost."""
    if outcome.detection is None:
        alerts = [_violations(outcome), _false_alerts(outcome)]
    else:
        alerts = _against_labels(outcome, outcome.detection)
    comparison = outcome.comparison
    costs = [comparison.sentence(), comparison.loss(), *_with_confirm(outcome)]
    if outcome.plan.record and comparison.seconds:
        total = comparison.amount(comparison.total("plan_and_collect"))
        costs.append(
            Finding("with collect", total, f" {comparison.basis} in all, for every reading once a day")
        )
    return [*alerts, *_too_short(outcome), *_missing_readings(outcome), *costs]


def _violations(outcome: Outcome) -> Finding:
    score, count = outcome.score, outcome.alerts.violations
    if not (outcome.truth.holds | outcome.truth.broken).any():
        return Finding("real violations", "unknown", ": no row had every reading that a constraint needs")
    if not count:
        return Finding("real violations", "none")
    missed = "some MISSED" if score.violations_shown["ok"] else "none missed"
    rows = pluralize(score.violations, "row")
    return Finding("real violations", f"{count:,}", f", {missed} ({rows}, {shown_as(score)})")


def _false_alerts(outcome: Outcome) -> Finding:
    count, rows = outcome.alerts.counts["false"], outcome.score.false_alarms
    rest = f"; at_risk while the limit held on {percent(rows, outcome.rows)} of rows" if rows else ""
    return Finding("false alerts", f"{count:,}" if count else "none", _weekly(outcome, count) + rest)


def _against_labels(outcome: Outcome, found: Detection) -> list[Finding]:
    rest = f" of {pluralize(found.anomalous_rows, 'anomalous row')}"
    rest += f", in {len(found.found):,} of {pluralize(len(found.delays), 'labelled span')}"
    if found.mean_delay is not None:
        rows, seconds = found.mean_delay
        delay = format_duration(seconds) if outcome.comparison.seconds else f"{rows:.3g} rows"
        rest += f", after a mean of {delay}"
    normal = f" of {pluralize(found.normal_rows, 'normal row')}"
    if found.unknown_rows:
        normal += f", counting {found.unknown_rows:,} unknown"
    alerts = outcome.unlabelled_alerts
    return [
        Finding("detected", percent(found.detected_rows, found.anomalous_rows), rest),
        Finding("false alarms", percent(found.false_alarm_rows, found.normal_rows), normal),
        Finding("false alerts", f"{alerts:,}", f"{_weekly(outcome, alerts)}, outside every labelled span"),
    ]


def _too_short(outcome: Outcome) -> list[Finding]:
    if not outcome.alerts.too_short:
        return []
    rest = f" of the real violations ended within --for {format_duration(outcome.hold, exact=True)}"
    return [Finding("raised no alert", f"{outcome.alerts.too_short:,}", rest)]


def _missing_readings(outcome: Outcome) -> list[Finding]:
    """The sensors behind unknown rows, those that left their ranges, and those that were assumed."""
    gaps, score, found = outcome.gaps, outcome.score, []
    if score.unknown:
        causes = {"no usable reading from": gaps.unknown, "a window was filling for": gaps.filling}
        rest = "".join(f"; {cause} {_by_sensor(counts)}" for cause, counts in causes.items() if counts)
        found.append(Finding("unknown", percent(score.unknown, outcome.rows), f" of rows{rest}"))
    if gaps.out_of_range:
        rest = f", treated as faults: {_by_sensor(gaps.out_of_range)}. If that is real, widen min and max"
        found.append(Finding("out of range", pluralize(len(gaps.out_of_range), "sensor"), rest))
    if gaps.assumed:
        rest = f" showed ok with a missing reading taken to be in range: {_by_sensor(gaps.assumed)}"
        found.append(Finding("assumed", pluralize(score.ok_by_assumption, "row"), rest))
    return found


def _with_confirm(outcome: Outcome) -> list[Finding]:
    if outcome.with_confirm is None:
        return []
    (alerts, total, at_risk), comparison = outcome.with_confirm, outcome.comparison
    if total is None:
        rest = "; add --confirm to this replay for the cost"
    else:
        rest = f", for {comparison.amount(total)} {comparison.basis}"
    if alerts.too_short:
        rest += f"; --for would hide {pluralize(alerts.too_short, 'real violation')}"
    if at_risk:
        return [Finding("with --confirm", "at_risk", f" on {percent(at_risk, outcome.rows)} of rows{rest}")]
    return [Finding("with --confirm", "exact" if at_risk == 0 else "mostly exact", f" verdicts{rest}")]


def _by_sensor(counts: dict[str, int]) -> str:
    return join_truncated([f"{name} ({pluralize(n, 'row')})" for name, n in counts.items()], _MAX_SENSORS)


def rate(outcome: Outcome, count: int) -> str:
    """A number of alerts per week, or in all if the rows have no times."""
    weekly = outcome.weekly(count)
    if weekly is None:
        return f"{count:,}"
    return f"{weekly:,.0f}" if weekly >= 10 else f"{weekly:.2g}"


def _weekly(outcome: Outcome, count: int) -> str:
    return f" ({rate(outcome, count)} a week)" if count and outcome.comparison.seconds else ""


def shown_as(score: Score) -> str:
    """Which verdicts the real violations got."""
    shown = {verdict: count for verdict, count in reversed(score.violations_shown.items()) if count}
    if len(shown) == 1:
        return f"shown as {next(iter(shown))}"
    return ", ".join(f"{count:,} {verdict}" for verdict, count in shown.items())


def moment(history: History, row: int) -> str:
    """A row's time. The reader puts times with no date in 1970, and numbers the rows that have no time."""
    stamp = history.stamps[row]
    if stamp.isdecimal():
        return f"row {int(stamp):,}"
    day, clock = stamp.split("T")
    if day.startswith("1970"):
        return f"day {history.times[row] // 86400 + 1:.0f} {clock.removesuffix('Z')}"
    clock = re.sub(r"(?<=^..:..):00|\.\d+", "", clock)
    return f"{day} {clock.replace('Z', ' UTC')}"


def scope(outcome: Outcome) -> str:
    """What was replayed."""
    rows = f"{pluralize(outcome.rows, 'row')} of {pluralize(len(outcome.plan.sites), 'site')}"
    unseen = " that the fit has not seen" if outcome.seen is not None and not outcome.seen.length else ""
    if seconds := outcome.comparison.seconds:
        return f"{format_duration(seconds)}{unseen}, from {moment(outcome.history, 0)} ({rows})"
    return rows + unseen


def warnings(outcome: Outcome) -> list[str]:
    """What makes the result worse than it looks, and what to change."""
    return list(filter(None, (outcome.comparison.warning(), _not_held_out(outcome), *outcome.advice)))


def _not_held_out(outcome: Outcome) -> str | None:
    seen = outcome.seen
    if seen is None or not seen.length:
        return None
    which = (
        "these rows" if seen.length == outcome.rows else f"{percent(seen.length, outcome.rows)} of these rows"
    )
    finding = (
        f"{which}, so the figures are" if seen.identical else f"the period of {which}, so the figures may be"
    )
    return (
        f"the plan was fitted on {finding} optimistic. For a fair test, replay later data, or plan with "
        "--hold-out 25% and replay the same data."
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


def notes(outcome: Outcome) -> list[str]:
    """What the figures leave out."""
    found = []
    if outcome.skipped_rows:
        found.append(
            f"Not scored, since the fit saw them: the first {pluralize(outcome.skipped_rows, 'row')}."
        )
    if (detection := outcome.detection) is not None:
        left_out = {
            "windows were filling": detection.warm_up_rows,
            "their labels are negative or unreadable": detection.unlabelled_rows,
        }
        found += [
            f"Not scored, since {why}: {pluralize(rows, 'row')}." for why, rows in left_out.items() if rows
        ]
    if isinstance(outcome.fixed_shares, str):
        found.append(f"Fixed shares are left out: {outcome.fixed_shares}.")
    if any(settings.topic for settings in outcome.plan.sensors.values()):
        found.append(
            "Sensor topics are taken to be on a broker at the site, and so cost nothing on its link."
        )
    return found
