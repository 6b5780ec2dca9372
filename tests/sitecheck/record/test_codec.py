"""Blocks come back exactly, and no bytes can harm their reader."""

import math
import random
import struct
import zlib
from contextlib import suppress

import pytest

from broker.common.errors import MessageError
from sitecheck.protocol.binary import varint
from sitecheck.record.codec import MAX_BYTES, MAX_READINGS, Block, decode, encode
from sitecheck.record.transfer import Answer, Piece, Request
from tests.sitecheck.record.blocks import START, block_of, rows_of

VALUES = {
    "whole": lambda chance: float(chance.randint(200, 260)),
    "decimal": lambda chance: round(chance.gauss(20, 0.2), 2),
    "scaled": lambda chance: chance.randint(20000, 20050) * 0.001,
    "float32": lambda chance: struct.unpack("f", struct.pack("f", chance.gauss(230, 0.5)))[0],
    "any bits": lambda chance: struct.unpack("d", chance.randbytes(8))[0],
    "edges": lambda chance: chance.choice([0.0, -0.0, 5e-324, -1.7e308, 2.0**53, 1e15, math.nan, math.inf]),
}


def random_rows(chance):
    kinds = {f"é {n}": chance.sample(list(VALUES.values()), chance.randint(1, 2)) for n in range(3)}
    time, rows = START, []
    for _ in range(chance.choice([0, 1, 2, 3, 60])):
        time += chance.choice([0, 5000, 5001, -3_600_000])
        present = [name for name in kinds if chance.random() < 0.7]
        rows.append((time, {name: chance.choice(kinds[name])(chance) for name in present}))
    return rows


def test_every_time_and_value_comes_back_bit_for_bit():
    for seed in range(400):
        rows = random_rows(random.Random(seed))
        expected = [
            (t, {n: v.hex() if math.isfinite(v) else "nan" for n, v in row.items()}) for t, row in rows
        ]
        found = rows_of(decode(encode(block_of(rows))))
        assert [(t, {n: v.hex() for n, v in row.items()}) for t, row in found] == expected, seed


@pytest.mark.parametrize(("kind", "most"), [("whole", 2), ("decimal", 2), ("scaled", 2.5), ("float32", 3.5)])
def test_a_noisy_reading_with_a_jittered_time_takes_a_few_bytes(kind, most):
    chance = random.Random(1)
    rows = [(START + 5000 * n + chance.randrange(5), {"x": VALUES[kind](chance)}) for n in range(2000)]
    assert len(encode(block_of(rows))) / len(rows) < most


def damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data) + 1)
        data[at : at + chance.choice([0, 1, 1, 1, 50])] = chance.choice(
            [b"", chance.randbytes(1), b"\xff" * chance.randint(1, 12)]
        )
    return bytes(data)


def test_damaged_readings_are_refused_or_well_formed():
    chance, accepted = random.Random(2), 0
    samples = [zlib.decompress(encode(block_of(random_rows(chance)))) for _ in range(40)]
    for _ in range(5000):
        with suppress(MessageError):  # damaged before deflating, or zlib's checksum would stop nearly all
            block = decode(zlib.compress(damaged(chance.choice(samples), chance), 1))
            accepted += 1
            assert sum(len(row) for _, row in rows_of(block)) == block.readings
            assert not any(math.isinf(value) for column in block.columns.values() for value in column.values)
    assert accepted > 100


def test_a_damaged_message_raises_nothing_but_a_refusal():
    chance, refused = random.Random(3), 0
    answer = Answer(1, 2, 3, 4, block_of([(START, {"x": 1.5})]), "full")
    for message in Request(1, 2, 3, 4, 5.0), Piece(1, 0, 4, b"data"), answer:
        for _ in range(1000):
            try:
                type(message).decode(damaged(message.encode(), chance))
            except MessageError:
                refused += 1
    assert refused > 1500


@pytest.mark.parametrize(
    "unpacked",
    [
        pytest.param(bytes(10 * MAX_BYTES), id="a deflate bomb"),
        pytest.param(varint(10**12) + b"\0\0\2\0", id="endless rows at a steady step"),
        pytest.param(
            varint(MAX_READINGS)
            + b"\2\0\2\0"
            + b"".join(b"\1" + name + varint(MAX_READINGS) + b"\0\2\0\0\0\0\0" for name in (b"a", b"b")),
            id="too many readings",
        ),
    ],
)
def test_a_few_bytes_cannot_unpack_to_many(unpacked):
    with pytest.raises(MessageError, match=r"too (large|many)"):
        decode(zlib.compress(unpacked, 1))


def test_a_name_cannot_break_a_line():
    block = Block()
    block.add(START, {"x\n2026": 1.0})
    with pytest.raises(MessageError, match="name"):
        decode(encode(block))
