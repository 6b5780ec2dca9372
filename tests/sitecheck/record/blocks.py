"""Blocks as plain lists of (time, readings)."""

from sitecheck.record.codec import Block

START = 1_800_000_000_000  # 2027-01-15T08:00:00Z, in milliseconds
WALL = START / 1000


def block_of(rows):
    block = Block()
    for time, readings in rows:
        block.add(time, readings)
    return block


def rows_of(block):
    rows = [(time, {}) for time in block.times]
    for name, column in block.columns.items():
        for row, value in zip(*column, strict=True):
            rows[row][1][name] = value
    return rows


def counting(numbers):
    """A row a second, whose reading is its number."""
    return block_of((START + 1000 * n, {"x": float(n)}) for n in numbers)
