"""The constraints over time: all at once as anomalies, then each with its limit, its sum and its verdicts."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from broker.common.text import percent, pluralize
from planner.replay import findings, tables
from planner.replay.outcome import Outcome
from planner.replay.report.chart import LABELS_LEGEND, time_chart, timeline_of, verdict_lanes
from planner.replay.report.markup import Child, folded, legend, table, tag
from planner.replay.report.shapes import Scale, dots, envelope, stretched
from planner.replay.report.timeline import Timeline
from planner.simulate.alert_episodes import learned_places, worst_verdicts
from planner.simulate.run import OK, UNKNOWN, VIOLATED
from sitecheck.core.rules import format_number

# What is open fits on a screen or two, and the rest keeps the page small enough to mail
MAX_OPEN, MAX_DRAWN = 2, 30  # charts
MAX_SHOWN, MAX_LISTED = 10, 500  # lines of a table
CLOSE_ROWS = 120  # in a close-up: 8 pixels each
_MIN_TOP = 4  # of the count of broken constraints, to keep its axis in whole numbers
_LEGEND = {
    "sum": "true sum",
    "known": "interval known to the monitor",
    "peak": "peak of a violation",
}


def anomalies_section(outcome: Outcome) -> Element | None:
    """How many constraints were broken, and the incidents. Only with learned constraints or labels."""
    learned, incidents = learned_places(outcome.plan), len(outcome.incidents)
    if not learned and outcome.detection is None:
        return None
    line, counts = timeline_of(outcome), outcome.truth.broken.sum(axis=0).astype(float)
    scale, highest = Scale(0, 1.05 * max(counts.max(), _MIN_TOP), 110), line.highest(counts)
    chart = time_chart(
        outcome,
        line,
        scale,
        lanes=verdict_lanes(worst_verdicts(outcome.run.verdicts)),
        shapes=[envelope("count", scale, np.zeros(line.width), np.where(highest > 0, highest, np.nan))],
        description="The number of broken constraints over time, with the worst verdict",
    )
    title = f"{pluralize(incidents, 'incident')} among {pluralize(len(learned), 'learned constraint')}"
    longest, listed = (
        table(tables.incidents(outcome, n), "worded.incidents") for n in (MAX_SHOWN, MAX_LISTED)
    )
    card = tag(
        "div.card.anomalies",
        tag("h3", title) if learned else None,
        legend({"count": "how many constraints were broken"} | (LABELS_LEGEND if outcome.detection else {})),
        chart,
        longest if incidents else None,
        folded(f"Table of the longest {min(incidents, MAX_LISTED):,}", listed)
        if incidents > MAX_SHOWN
        else None,
    )
    return tag("section", tag("h2", "Anomalies"), card)


def constraints_section(outcome: Outcome) -> Element:
    """The constraints, the worst first."""
    names, places = outcome.worst_first, {name: place for place, name in enumerate(outcome.scores)}
    cards = [_Card(outcome, name, places[name]).draw() for name in names[:MAX_DRAWN]]
    heading, *listed = tables.constraints(outcome, MAX_LISTED)
    rest, unlisted = cards[MAX_OPEN:], len(names) - len(listed)
    more = folded(
        f"Table of {pluralize(len(listed) - MAX_SHOWN, 'more constraint')}",
        table([heading, *listed[MAX_SHOWN:]]),
        tag("p.note", f"The other {unlisted:,} are in replay --json.") if unlisted else None,
    )
    overview = tag(
        "div.card.overview", table([heading, *listed[:MAX_SHOWN]]), more if listed[MAX_SHOWN:] else None
    )
    return tag(
        "section",
        tag("h2", "Constraints, the worst first" if names[1:] else "The constraint"),
        overview if rest else None,
        *cards[:MAX_OPEN],
        folded(f"Charts of {pluralize(len(rest), 'more constraint')}", *rest) if rest else None,
    )


class _Card:
    def __init__(self, outcome: Outcome, name: str, place: int) -> None:
        self.outcome, self.name = outcome, name
        self.constraint = outcome.plan.constraints[name]
        self.low, self.high = outcome.truth.limits(place, self.constraint)
        truth, run = outcome.truth, outcome.run
        self.sums, self.holds, self.broken = truth.sums[place], truth.holds[place], truth.broken[place]
        self.assumed, self.borderline = truth.assumed[place], truth.borderline[place]
        self.lowest, self.highest = outcome.readings.interval(self.constraint.terms)
        self.verdicts = run.verdicts[place]
        self.least, self.most = (
            np.where(self.verdicts == UNKNOWN, np.nan, end[place]) for end in (run.least, run.most)
        )

    def draw(self) -> Element:
        outcome, score = self.outcome, self.outcome.scores[self.name]
        text = " ".join(self.constraint.text.split())
        facts = (
            f"Broken on {pluralize(score.violations, 'row')}: {findings.shown_as(score)}. "
            if score.violations
            else "Never seen broken. "
        )
        facts += f"False alarms on {percent(score.false_alarms, outcome.rows)} of rows."
        if self.assumed.any():
            facts += (
                f" On {pluralize(outcome.count(self.assumed), 'row')} a missing reading is assumed to be within its "
                "range, and the sum is drawn as an interval."
            )
        return tag(
            "article.card.constraint",
            tag("h3", self.name, " ", tag("code", text if len(text) <= 160 else str(self.constraint))),
            tag("p.note", facts),
            legend(
                _LEGEND
                | {"steps" if self.constraint.schedule else "limit": self._limits()}
                | (LABELS_LEGEND if outcome.detection else {})
            ),
            self._chart(slice(None), 220),
            *self._close_up(),
        )

    def _close_up(self) -> list[Element]:
        """A long period blurs into its extremes, so the rows that matter most are drawn again."""
        with np.errstate(over="ignore", invalid="ignore"):
            excess = np.fmax(self.sums - self.high, self.low - self.sums)
        if len(excess) <= 3 * CLOSE_ROWS or np.isnan(excess).all():
            return []
        worst = int(np.nanargmax(excess))
        start = min(max(worst - CLOSE_ROWS // 2, 0), len(excess) - CLOSE_ROWS)
        what = "the worst violation" if self.broken[worst] else "the closest call"
        when = findings.moment(self.outcome.history, worst)
        title = tag("h4", f"Close-up of {what}: {self._amount(self.sums[worst])} at {when}")
        return [title, self._chart(slice(start, start + CLOSE_ROWS), 150)]

    def _amount(self, value: float) -> str:
        """With a unit if this is a plain sum, difference or mean of sensors that share one."""
        terms = self.constraint.terms
        plan = self.outcome.plan
        units = {plan.sensors[plan.sensor_of(term)].unit for term in terms}
        plain = all(abs(a) == 1 for a in terms.values()) or math.isclose(sum(terms.values()), 1)
        return f"{format_number(value)} {units.pop()[:20] if plain and len(units) == 1 else ''}".strip()

    def _chart(self, rows: slice, height: int) -> Element:
        line, scale = timeline_of(self.outcome, rows), self._scale(rows, height)
        lanes = verdict_lanes(self.verdicts) | {
            "assumed": self.assumed,
            "broken": self.broken,
            "MISSED": (self.verdicts == OK) & ~self.holds & ~self.borderline,
        }
        return time_chart(
            self.outcome,
            line,
            scale,
            lanes=lanes,
            shapes=[
                envelope("known", scale, line.lowest(self.least), line.highest(self.most)),
                envelope("sum", scale, line.lowest(self.lowest), line.highest(self.highest)),
            ],
            limits=(self.high, self.low),
            overlays=[stretched(line.width, height, *self._peaks(line, scale))],
            description=f"{self.name} over time, with its limit and verdicts",
        )

    def _peaks(self, line: Timeline, scale: Scale) -> list[Child]:
        above = self.sums - self.high >= self.low - self.sums
        over, under = (np.where(self.broken & side, self.sums, np.nan) for side in (above, ~above))
        return [
            dots("peak", scale, line.highest(over), "highest"),
            dots("peak", scale, line.lowest(under), "lowest"),
        ]

    def _scale(self, rows: slice, height: int) -> Scale:
        """Shows the known interval's end on each side that has a limit, unless the verdict is `violated`.

        The other end, and that of a proven violation, may be anywhere.
        """
        open_rows = self.verdicts[rows] != VIOLATED
        sides = ((self.least, self.low), (self.most, self.high))
        shown = [
            self.lowest[rows],
            self.highest[rows],
            *(end[rows][open_rows] for end, limit in sides if math.isfinite(limit[0])),
        ]
        return Scale.showing(np.concatenate(shown), np.unique([self.low[rows], self.high[rows]]), height)

    def _limits(self) -> str:
        """The limits, for the legend."""
        sides = {"min": self.low, "max": self.high}
        return ", ".join(
            f"{word} {' to '.join(map(self._amount, np.unique([limits.min(), limits.max()])))}"
            for word, limits in sides.items()
            if math.isfinite(limits[0])
        )
