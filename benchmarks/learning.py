"""Learning from a simulated year of 1,000 hourly sensors, against the fit: python -m benchmarks.learning"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.fitting import NAMES, SENSORS, as_csv, loads
from benchmarks.measure import SITEBOUNDS, cost, report


def spec_text(sensors_per_site: int, limit: float) -> str:
    """The fit's spec, with the sensors grouped into sites."""
    sensors = "".join(
        f'{name} = {{ min = 0, site = "s{number // sensors_per_site}" }}\n'
        for number, name in enumerate(NAMES)
    )
    return f'name = "year"\nstale_after = "3h"\n[sensors]\n{sensors}[constraints]\ntotal = "sum(*) <= {limit:.0f}"\n'


def main() -> None:
    """Print a row for each size of site."""
    values = loads()
    limit = float(np.quantile(values.sum(axis=1), 0.99))
    with tempfile.TemporaryDirectory() as folder:
        spec, year, output = (Path(folder, name) for name in ("spec.toml", "year.csv", "output"))
        year.write_text(as_csv(values))
        spec.write_text(spec_text(1, limit))
        fit = cost(*SITEBOUNDS, "plan", spec, "--history", year, "-o", output)
        for size in (1, 10, SENSORS):
            spec.write_text(spec_text(size, limit))
            learn = cost(*SITEBOUNDS, "learn", spec, "--history", year, "-o", output)
            work = f"learn with {size:,} in each site / plan --history"
            report(work, learn.seconds, fit.seconds, 2, remark=f"{learn.mib:.0f} MiB")


if __name__ == "__main__":
    main()
