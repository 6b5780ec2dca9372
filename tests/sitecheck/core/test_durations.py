import pytest

from sitecheck.core.durations import format_duration, seconds


@pytest.mark.parametrize(
    ("length", "rounded", "exact"),
    [
        (0, "0s", "0s"),
        (0.25, "0s", "0.25s"),
        (270, "4.5m", "270s"),
        (5400, "90m", "90m"),
        (21602, "6h", "21602s"),
        (86400, "24h", "1d"),
        (40_000_001, "463d", "40000001s"),
    ],
)
def test_a_duration_is_written_as_it_is_read(length, rounded, exact):
    assert format_duration(length) == rounded
    assert format_duration(length, exact=True) == exact
    assert seconds(exact) == length
