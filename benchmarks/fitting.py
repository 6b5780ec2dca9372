"""Reading and fitting a simulated year of 1,000 hourly sensors: python -m benchmarks.fitting"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import SITEBOUNDS, cost, report
from planner.history.load import load_history
from planner.solve.system import Floats

ROWS, SENSORS = 8760, 1000
NAMES = [f"m{n}" for n in range(SENSORS)]


def loads() -> Floats:
    """A daily and a yearly cycle that all share, and noise."""
    random = np.random.default_rng(1)
    hours = np.arange(ROWS)[:, None]
    daily = 1 + 0.4 * np.sin((hours + random.normal(0, 2, SENSORS)) * np.pi / 12)
    yearly = 1 + 0.2 * np.cos(hours * 2 * np.pi / ROWS)
    return random.lognormal(3, 0.5, SENSORS) * daily * yearly * random.lognormal(0, 0.1, (ROWS, SENSORS))


def as_csv(values: Floats) -> str:
    """A row an hour, to two decimals."""
    stamps = np.datetime64("2023-01-01T00:00:00") + 3600 * np.arange(ROWS)
    pattern = ",".join(["%.2f"] * SENSORS)
    rows = (f"{stamp},{pattern % tuple(row.tolist())}" for stamp, row in zip(stamps, values, strict=True))
    return "\n".join([",".join(["time", *NAMES]), *rows])


def seconds(job: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main() -> None:
    """Print the rows."""
    values = loads()
    gappy = as_csv(np.where(np.random.default_rng(2).random(values.shape) < 0.01, np.nan, values))
    with tempfile.TemporaryDirectory() as folder:
        spec, year = Path(folder, "spec.toml"), Path(folder, "year.csv")
        year.write_text(plain := as_csv(values))
        read = partial(np.loadtxt, year, delimiter=",", skiprows=1, usecols=range(1, SENSORS + 1))
        bare = min(seconds(read) for _ in range(3))
        sensors = "".join(f"{name} = {{ min = 0 }}\n" for name in NAMES)
        limit = np.quantile(values.sum(axis=1), 0.99)
        spec.write_text(
            f'name = "year"\n[sensors]\n{sensors}[constraints]\ntotal = "sum(*) <= {limit:.0f}"\n'
        )
        fit = cost(*SITEBOUNDS, "plan", spec, "--history", year, "-o", Path(folder, "plan.json"))
        report("plan --history / numpy.loadtxt", fit.seconds, bare, 40, remark=f"{fit.mib:.0f} MiB")
        for label, text in {
            "a plain file": plain,
            "1% blank": gappy.replace("nan", ""),
            "1% unavailable": gappy.replace("nan", "unavailable"),
            "decimal commas": plain.replace(",", ";").replace(".", ","),
        }.items():
            year.write_text(text)
            took = seconds(partial(load_history, year, {name: name for name in NAMES}))
            report(f"reading {label} / numpy.loadtxt", took, bare, None)


if __name__ == "__main__":
    main()
