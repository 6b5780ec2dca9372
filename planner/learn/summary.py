"""What `learn` tells the user: the result first, then what to be wary of."""

from collections.abc import Iterator

from broker.common.text import join_truncated, percent, pluralize
from planner.learn.accept import LARGE_MOVE, Review
from planner.learn.learner import Learned
from planner.learn.limits import ALL_SEASONS, MIN_SAMPLES
from planner.terminal import Finding, format_findings, format_table, wrap
from sitecheck.core.durations import format_duration

DAY = 86400
SHORT_HISTORY = 14 * DAY  # two of each weekday
MAX_ALARM_SHARE = 0.02  # half an hour a day; with more, or with over one alarm a day, people stop answering
LEAST_FORECAST = 0.01  # rare spells of alarms can miss a test altogether, so a clean one promises no less
NOTABLE_SHARE = 0.02  # of the rows or the time: gaps below this change no figure that is shown
SHOWN_NAMES = 3  # names are long, and a line should not wrap twice


def summarize(learned: Learned) -> list[str]:
    """What was learned, how often it alarms, and whether it is fit to page on."""
    span = f" over {format_duration(learned.seconds)}" if learned.seconds else ""
    if learned.seconds < (1 - NOTABLE_SHARE) * learned.span:
        span += f", not counting {format_duration(learned.span - learned.seconds)} of gaps"
    faults = list(_reasons_not_to_page(learned))
    verdict = (
        f"Not fit to page on: {'; '.join(faults)}."
        if faults
        else "Fit to page on, as far as this history shows."
    )
    found = [Finding("false alarms", "unknown", ": the first half of the history is too little to test with")]
    if forecast := learned.forecast:
        spread = f"{percent(forecast.best, 1)} to {percent(max(forecast.worst, LEAST_FORECAST), 1)} of rows"
        test = f", on {percent(forecast.rate, 1)} of the second half, having learned from the first"
        found = [
            Finding("false alarms", spread, ", or far more" if _untested(learned) else ""),
            Finding("in a test", pluralize(forecast.alarms, "alarm"), test),
        ]
        if forecast.broken:
            found.append(Finding("broke most", join_truncated(forecast.broken, SHOWN_NAMES)))
    if drifting := _drifting(learned):
        found.append(Finding("drifting", join_truncated(drifting, SHOWN_NAMES)))
    if learned.messages:
        found.append(Finding("messages", f"about {learned.messages:.0%} of streaming's", ", plus heartbeats"))
    return [
        f"Learned {pluralize(len(learned.constraints), 'constraint')} on {pluralize(learned.sensors, 'sensor')} "
        f"from {learned.rows:,} rows{span}.",
        *wrap(verdict),
        "",
        *format_findings(*found),
    ]


def _drifting(learned: Learned) -> list[str]:
    return [constraint.name() for constraint in learned.constraints if constraint.drifts]


def _untested(learned: Learned) -> list[str]:
    """Why the future may be unlike anything in the history, however well the test went."""
    reasons = []
    if not learned.seconds:
        reasons.append("the history has no times")
    elif learned.seconds < SHORT_HISTORY:
        reasons.append(f"the history is short, under {format_duration(SHORT_HISTORY)}")
    if learned.seconds < ALL_SEASONS and (count := len(_drifting(learned))):
        reasons.append(f"{pluralize(count, 'constraint')} may keep drifting")
    return reasons


def _reasons_not_to_page(learned: Learned) -> Iterator[str]:
    if (forecast := learned.forecast) is None:
        yield "it could not be tested"
    elif forecast.worst > MAX_ALARM_SHARE:
        yield f"up to {percent(forecast.worst, 1)} of rows alarmed in the test"
    elif forecast.seconds and forecast.alarms > max(forecast.seconds / DAY, 1):
        yield "the test had more than one alarm a day"
    yield from _untested(learned)


def details(learned: Learned) -> Iterator[str]:
    """The kinds of constraint, what was dropped, and each constraint that drifts or alarmed in the test."""
    constraints = learned.constraints
    singles = [constraint for constraint in constraints if len(constraint.terms) == 1]
    ranges = sum(constraint.is_range for constraint in singles)
    across = sum(constraint.kind == "block" and len(constraint.terms) > 1 for constraint in constraints)
    counts = {
        "ranges": ranges,
        "limits on one sensor's change or mean": len(singles) - ranges,
        "relations within a site": len(constraints) - len(singles) - across,
        "relations across sites, which cost messages": across,
        "dropped, since they did not hold throughout the history": learned.unstable,
        "dropped, since --messages does not allow them": learned.unaffordable,
    }
    yield from format_table((), [(label, f"{n:,}") for label, n in counts.items()], right=[1], indent=2)
    if learned.widening > 1:
        yield f"  All limits are {learned.widening:.2f} times as wide, to meet --false-alarms."
    broken, drifting = learned.forecast.broken if learned.forecast else {}, dict.fromkeys(_drifting(learned))
    kept = {constraint.name() for constraint in constraints}
    notes = dict.fromkeys(broken.keys() - kept, "not learned from the whole history")
    notes |= dict.fromkeys(drifting, "drifting")
    rows = [(name, percent(broken.get(name, 0), 1), notes.get(name, "")) for name in {**broken, **drifting}]
    if rows:
        yield ""
        yield from format_table(("constraint", "broken in the test", ""), rows, right=[1], indent=2)


def warnings(learned: Learned) -> Iterator[str]:
    """What in the history or the spec limited the result."""
    if learned.sensors > 1 and all(len(constraint.terms) == 1 for constraint in learned.constraints):
        hint = " Give sensors that one node reads the same site." if learned.sites == learned.sensors else ""
        yield f"there is no steady relation between sensors, so each is checked only by itself.{hint}"
    if learned.glitches:
        names = sorted(learned.glitches, key=learned.glitches.__getitem__, reverse=True)
        count = pluralize(sum(learned.glitches.values()), "extreme reading")
        yield f"ignored {count} as glitches, in {join_truncated(names, SHOWN_NAMES)}. Such readings will alarm."
    if not learned.seconds:
        yield "the history has no times, so nothing was learned about changes, means or relations across sites."
    if learned.block is not None and learned.seconds < MIN_SAMPLES * learned.block:
        yield (
            f"the history is too short for relations across sites, which need {MIN_SAMPLES} blocks of "
            f"{format_duration(learned.block)}."
        )
    if learned.skipped:
        yield (
            f"nothing was learned for {join_truncated(learned.skipped, SHOWN_NAMES)}. A sensor needs {MIN_SAMPLES} "
            "readings within its min and max, and a name without both ` and '. A counter also needs full windows."
        )
    if learned.going_stale:
        yield (
            f"readings of {join_truncated(learned.going_stale, SHOWN_NAMES)} go stale before the next one comes, "
            "so no mean can be taken. Set stale_after above the time between readings, and learn again."
        )
    if learned.unknown_rows > NOTABLE_SHARE * learned.rows:
        yield (
            f"gaps leave some constraint unknown on {percent(learned.unknown_rows, learned.rows)} of rows, since a "
            "window must fill again after each. A longer stale_after bridges short gaps."
        )


def summarize_review(review: Review, rows: int) -> list[str]:
    """Every limit that `--accept` moves, and from what."""
    accepted = f"Accepted {pluralize(rows, 'row')} as normal"
    if not review.moves:
        return [f"{accepted}. No learned limit was broken, so none moved."]
    table = [
        (
            move.name,
            move.side,
            f"{move.old:.15g}",
            move.new,
            f"{move.share:.0%}",
            f"{move.rows:,}",
            "large" if move.share > LARGE_MOVE else "",
        )
        for move in review.moves
    ]
    header = "constraint", "limit", "from", "to", "wider by", "rows", ""
    return [
        f"{accepted}, and moved {pluralize(len(table), 'limit')}.",
        "",
        *format_table(header, table, right=[2, 3, 4, 5], indent=2),
    ]


def review_warnings(review: Review) -> Iterator[str]:
    """Moves that may hide a fault, and what the readings could not settle."""
    if large := dict.fromkeys(move.name for move in review.moves if move.share > LARGE_MOVE):
        yield (
            f"large moves can hide a fault: {join_truncated(large, SHOWN_NAMES)}. If these readings hold a fault "
            "or a glitch, one like it will no longer alarm. Undo this unless you are sure that they were normal."
        )
    if review.unjudged:
        yield (
            f"these readings cannot judge {join_truncated(review.unjudged, SHOWN_NAMES)}. A constraint needs all of "
            "its sensors, and readings for the whole of its window."
        )
    if review.out_of_range:
        yield (
            f"ignored readings of {join_truncated(review.out_of_range, SHOWN_NAMES)} outside the declared range. "
            "If they were normal, change the sensor's min or max."
        )
