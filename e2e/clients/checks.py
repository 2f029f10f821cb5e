"""What the Python programs share."""

import datetime as dt
import os
import subprocess
import uuid
from contextlib import contextmanager
from decimal import Decimal

URI = os.environ["URI"]
COLUMNS = "i, r, n, f, t, b, d, ts, tz, u, j"
# Without j, which each driver takes in its own way.
ROW = (
    -(2**63),
    0.1,
    Decimal("1234.50"),
    True,
    "Kraków ✓",
    b"\x00\xff",
    dt.date(2024, 2, 29),
    dt.datetime(2026, 2, 3, 4, 5, 6, 789000, dt.UTC).replace(tzinfo=None),
    dt.datetime(2026, 2, 3, 4, 5, 6, tzinfo=dt.timezone(dt.timedelta(hours=2))),
    uuid.UUID(int=0x1E5),
)


def move():
    command = [os.environ["DUNLIN"], "cell", "move", "acme"]
    subprocess.run(command, check=True, capture_output=True)


def same(found, expected):
    def kinds(value):
        return list(map(kinds, value)) if type(value) in (list, tuple) else type(value)

    assert (found, kinds(found)) == (expected, kinds(expected)), f"{found} {expected}"


@contextmanager
def raises(error):
    try:
        yield
    except error:
        return
    raise AssertionError(f"there was no {error}")
