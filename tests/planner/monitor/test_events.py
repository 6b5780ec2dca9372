import math

import pytest

from planner.monitor.events import Change, Contributor
from sitecheck.core.rules import Window

AT_MOST, AT_LEAST = (-math.inf, 5.0), (5.0, math.inf)
LOW = Contributor("a", (0.0, 1.0), (2.5, 100.0))


@pytest.mark.parametrize(
    ("verdict", "limits", "more", "text"),
    [
        ("unknown", AT_MOST, {"sites": ("a",)}, 'site "a" is not reporting'),
        ("unknown", AT_MOST, {"sites": ("a",), "untrusted": (("a", "is late"),)}, 'site "a" is late'),
        (
            "violated",
            AT_LEAST,
            {"contributors": (LOW,), "size": 1},
            'value 1 to 4, limit at least 5; at site "a"',
        ),
        ("unknown", AT_MOST, {}, "part of the plan is missing"),
        (
            "unknown",
            AT_MOST,
            {"sites": ("a", "b"), "unreadable": (("b", "flow"),)},
            'site "a" is not reporting; site "b" has no valid reading of flow',
        ),
        (
            "ok",
            AT_MOST,
            {"assumed": ("a",)},
            'value 1 to 4, limit at most 5; site "a" is assumed within range',
        ),
        (
            "unknown",
            AT_MOST,
            {"sites": ("a",), "assumed": ("a",), "assumed_count": 3},
            'value 1 to 4, limit at most 5; site "a" is assumed within range; 3 sites in all are assumed',
        ),
        (
            "unknown",
            AT_MOST,
            {"sites": ("a", "b"), "untrusted": (("a", "is late"), ("b", "is late")), "absent_count": 9},
            'each of sites "a", "b" is late; 9 sites in all give no bound',
        ),
        (
            "unknown",
            AT_MOST,
            {"sites": ("a",), "unreadable": (("a", Window("avg_over", "flow", 60).name),)},
            'site "a" has an incomplete window for avg_over(flow, 60s)',
        ),
        (
            "violated",
            AT_LEAST,
            {"contributors": (LOW,), "over_count": 2},
            'value 1 to 4, limit at least 5; site "a" is at 0 to 1, and its share is 2.5; 1 more is under',
        ),
        (
            "at_risk",
            AT_MOST,
            {
                "contributors": (Contributor("a", (105.31, 116.4), (0, 87.21)),),
                "over_count": 10,
                "unit": "L/s",
            },
            'value 1 to 4 L/s, limit at most 5; site "a" is at 105 to 116 L/s, and its share is 87.2; 9 more are over',
        ),
        (
            "at_risk",
            AT_MOST,
            {"contributors": (Contributor("a", (100.02, math.inf), (0, 100)),), "over_count": 1},
            'value 1 to 4, limit at most 5; site "a" is at least 100.02, and its share is 100',
        ),
        (
            "at_risk",
            AT_MOST,
            {"contributors": (Contributor("a", (3, 4), None),), "over_count": 1},
            'value 1 to 4, limit at most 5; site "a" is at 3 to 4, over its share',
        ),
    ],
)
def test_a_change_reads_as_a_sentence(verdict, limits, more, text):
    assert str(Change("c", verdict, None, (1.0, 4.0), limits, **more)) == f"c: {verdict} ({text})"


@pytest.mark.parametrize(
    ("known", "limits", "text"),
    [
        ((math.nextafter(5, 6), 112.744), AT_MOST, "over 5 and up to 113 L"),
        ((math.nextafter(5, 6), math.inf), AT_MOST, "over 5 L"),
        ((5.0000001, 5.0000001), AT_MOST, "just over 5 L"),
        ((1.0, math.nextafter(5, 4)), AT_LEAST, "under 5 and down to 1 L"),
        ((5.001, 9.0), AT_MOST, "5.001 to 9 L"),
        ((5.0, 9.0), AT_MOST, "5 to 9 L"),
    ],
)
def test_a_value_past_its_limit_never_reads_as_on_it(known, limits, text):
    assert Change("leak", "violated", None, known, limits, unit="L").value == text
