"""Both nodes pass the published vectors under their real interpreters, and a wrong node does not."""

import json
import sys
from functools import partial

import pytest

from conformance.check import VECTORS, drive, first_fault
from conformance.cpython_driver import Driver
from planner.deploy.micro import write_micro_bundle
from tests.support import ROOT, need, run

FOLDER = ROOT / "conformance"


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    write_micro_bundle(folder)
    return folder


def micropython_driver(folder):
    return [need("micropython"), FOLDER / "micropython_driver.py", folder]


@pytest.mark.parametrize("path", VECTORS, ids=lambda path: path.stem)
def test_the_cpython_node_passes(path):
    driver = Driver()
    assert first_fault(json.loads(path.read_text()), lambda events: list(map(driver.answer, events))) is None


def test_the_micropython_node_passes_by_the_documented_command(bundle):
    done = run(sys.executable, "-m", "conformance.check", *micropython_driver(bundle), cwd=ROOT)
    assert done.stdout.count(": passed") == len(VECTORS) > 10


@pytest.mark.parametrize(
    ("vector", "fault"),
    [
        (
            "bounds",
            "import sitecheck_micro.part as m; m.holds = lambda i, a, b: i[0] <= a and b - (1 << 140) <= i[1]",
        ),
        ("compact_reports", "import sitecheck_micro.part as m; m.Part._fit = lambda *_: (0, 1)"),
        ("staleness", "import sitecheck_micro.rules as m; m.milliseconds = lambda text: 10**9"),
    ],
)
def test_a_faulty_node_fails(bundle, tmp_path, vector, fault):
    program, driver, _ = micropython_driver(bundle)
    (tmp_path / "faulty.py").write_text(
        f"import sys; sys.path.append(sys.argv[1]); {fault}\n{driver.read_text()}"
    )
    steps = json.loads((FOLDER / "vectors" / f"{vector}.json").read_text())
    assert first_fault(steps, partial(drive, [program, tmp_path / "faulty.py", bundle])).startswith("step")
