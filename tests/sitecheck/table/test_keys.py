"""What tells sensors apart is found from the data, under headings that the reader has never seen."""

import random

import pytest

from broker.common.errors import InputError

START = 1_700_000_000


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def meters(labels, *, offset, levels, count=12, jitter=0):
    rng = random.Random(1)
    return [
        (START + 600 * n + offset * at + rng.randint(0, jitter), label, round(level + rng.random(), 2))
        for at, (label, level) in enumerate(zip(labels, levels, strict=True))
        for n in range(count)
    ]


@pytest.mark.parametrize("labels", [("west", "east"), ("1000000000011", "1000000000028"), ("7", "12")])
@pytest.mark.parametrize("order", ["by meter", "by time", "newest first"])
@pytest.mark.parametrize("offset", [0, 70])
def test_meters_with_like_readings_are_kept_apart(read, labels, order, offset):
    rows = meters(labels, offset=offset, levels=(5, 5))
    if order != "by meter":
        rows.sort(reverse=order == "newest first")
    assert sorted(read(table("time,Anlage,kWh", rows)).columns) == sorted(labels)


@pytest.mark.parametrize(("offset", "jitter"), [(300, 0), (0, 590)])
def test_meters_with_no_clock_of_their_own_are_told_by_their_levels(read, offset, jitter):
    rows = sorted(meters(("west", "east"), offset=offset, levels=(5, 90), count=40, jitter=jitter))
    found = read(table("time,building,kW,V", [(*row, 230.5) for row in rows]))
    assert sorted(found.columns) == ["east V", "east kW", "west V", "west kW"]


def test_a_slow_meter_beside_a_fast_one(read):
    rows = [(START + 10 * n, "fast", 1.5, 2.5) for n in range(400)]
    rows += [(START + 3 + 900 * n, "slow", 1.5, 2.5) for n in range(5)]
    assert len(read(table("time,feeder,x,y", sorted(rows))).columns) == 4


@pytest.mark.parametrize("by_time", [False, True])
def test_an_unfamiliar_tag_beside_a_familiar_one_in_a_large_file(read, by_time):
    rows = meters(("north", "south"), offset=20, levels=(5, 5), count=5500)
    rows = [(time, value, field, label) for field in ("p", "u") for time, label, value in rows]
    found = read(table("_time,_value,_field,building", sorted(rows) if by_time else rows))
    assert sorted(found.columns) == ["p north", "p south", "u north", "u south"]


@pytest.mark.parametrize("jitter", [0, 40])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    "label",
    [
        lambda n, rng: "day" if n // 12 % 2 else "night",
        lambda n, rng: rng.choice(["N", "NE", "SW"]),
        lambda n, rng: n % 24,
        lambda n, rng: rng.randint(1, 3),
        lambda n, rng: 5_000_000 + n // 10,
    ],
    ids=["tariff", "wind", "hour of day", "fan speed", "slow counter"],
)
def test_the_states_of_one_device_do_not_split_it(read, label, shuffled, jitter):
    rng = random.Random(3)
    rows = [(START + 60 * n + rng.randint(0, jitter), label(n, rng), rng.random()) for n in range(200)]
    if shuffled:
        rng.shuffle(rows)
    assert read(table("time,other,kW", rows)).columns == ["other", "kW"]


def test_whole_readings_under_rounded_times_are_not_names(read):
    rng = random.Random(4)
    rows = [(START + 60 * (n // 3), rng.randint(40, 70), rng.randint(0, 2), 1.5) for n in range(600)]
    assert read(table("time,rh,fan,kW", rows)).columns == ["rh", "fan", "kW"]


def test_a_label_that_cannot_be_settled_gets_a_note(read):
    rows = [(START + 60 * n, "1000000000011" if n < 9 else "1000000000028", 1.5) for n in range(18)]
    assert "If 'MPAN' names each row's sensor" in read(table("time,MPAN,kWh", rows)).notes


def test_a_no_break_space_does_not_split_a_sensor(read):
    rows = [(START + n, name, n) for n, name in enumerate(["north pump", "b", "north\u00a0pump", "b"])]
    assert read(table("time,sensor,value", rows)).columns == ["north pump", "b"]


@pytest.mark.parametrize(
    ("names", "unit"),
    [
        (("Energy Wh (A)", "Energy Wh (B)"), "Wh"),
        (("P (A) [kW]", "P (B) [kW]"), "kW"),
        (("U (A)", "U (B)"), None),
        (("U (R)", "U (S)"), None),
        (("U [L1]", "U (L2)"), None),
        (("Energy (L1) (Wh)", "Energy (L2) (Wh)"), "Wh"),
        (("Energy [L1] [Wh]", "Energy Wh (L3)"), "Wh"),
        (("I (B) (A)", "I (N) (A)"), "A"),
        (("Pump (A2) (m3)", "Pump (m3) (L2)"), "m3"),
        (("Pump 1 (A)", "Pump 2 (A)"), "A"),
    ],
)
def test_a_phase_letter_is_not_a_unit(read, names, unit):
    found = read(table(",".join(["time", *names]), [(START, 1, 2)]))
    assert [found.units.get(name) for name in names] == [unit, unit]


def test_a_decimal_number_can_name_a_meter(read):
    rows = sorted(meters(("1.8", "2.8"), offset=70, levels=(1, 1)))
    assert read(table("time,obis,kW", rows)).columns == ["1.8", "2.8"]


def test_meters_that_are_polled_in_turn(read):
    rows = sorted(meters(("west", "east"), offset=300, levels=(1, 1)))
    assert read(table("time,Anlage,kW", rows)).columns == ["west", "east"]


def test_meters_that_report_on_change_with_like_readings(read):
    rng = random.Random(2)
    rows = [(START + rng.randrange(36_000), name, rng.random()) for name in ("x", "y") for _ in range(40)]
    assert sorted(read(table("time,Anlage,kW", sorted(rows))).columns) == ["x", "y"]


def test_weekdays_are_not_meters(read):
    days = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
    rows = [(START + 86400 * n, days[n % 7], n + 0.5) for n in range(30)]
    assert read(table("time,other,kW", rows)).columns == ["other", "kW"]


def test_an_invisible_mark_does_not_split_a_sensor(read):
    rows = [(START, "a", 1), (START, "b", 2), (START + 60, "a\u200b", 3)]
    assert read(table("time,sensor,value", rows)).column("a") == [1, 3]


@pytest.mark.parametrize("newest_first", [False, True])
def test_sections_that_name_their_meter_only_once_are_refused(read, newest_first):
    rows = meters(("west", "east"), offset=70, levels=(1, 1))[:: -1 if newest_first else 1]
    rows = [(time, "" if at % 12 else label, value) for at, (time, label, value) in enumerate(rows)]
    with pytest.raises(InputError, match="line 14: the times start over"):
        read(table("time,Anlage,kW", rows))


@pytest.mark.parametrize("order", [[*range(12), *range(12)], [*range(12, 24), *range(12)]])
def test_exports_that_were_joined_twice_or_out_of_order_are_one_sensor(read, order):
    assert read(table("time,kW", [(START + 60 * n, n) for n in order])).column("kW") == sorted(order)


@pytest.mark.parametrize("heading", ["modem", "model", "event_source"])
def test_a_heading_that_only_contains_a_status_word_can_name_meters(read, heading):
    rows = sorted(meters(("m1", "m2"), offset=70, levels=(1, 1)))
    assert read(table(f"time,{heading},kW", rows)).columns == ["m1", "m2"]


def test_sections_that_fill_different_columns_are_read(read):
    rows = [(START + n, n, "") for n in range(5)] + [(START + n, "", n) for n in range(5)]
    assert [value for value in read(table("time,a,b", rows)).column("b") if value is not None] == [*range(5)]


def test_a_pump_on_a_timer_is_not_two_meters(read):
    rows = [
        (START + 3600 * n + 600 * off, 1 - off, 4.5 * (1 - off) + n / 100)
        for n in range(12)
        for off in (0, 1)
    ]
    assert read(table("time,pump,kW", rows)).columns == ["pump", "kW"]
