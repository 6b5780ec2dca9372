"""What `import sitebounds` gives."""

import re
import sys

import pytest

import planner.alerts
import sitebounds
import sitecheck
from tests.support import ROOT, run


@pytest.mark.parametrize("package", [planner, planner.alerts, sitecheck], ids=lambda p: p.__name__)
def test_it_has_every_public_name_of_the_other_packages(package):
    for name in package.__all__:
        assert getattr(sitebounds, name) is getattr(package, name)


def test_the_manual_describes_every_name():
    described = re.findall(r"`(\w+)", (ROOT / "docs/reference/python.md").read_text())
    assert [name for name in dir(sitebounds) if name not in described] == []


def test_a_misspelt_name_is_an_import_error():
    with pytest.raises(ImportError, match="'make_plans' from 'sitebounds'"):
        from sitebounds import make_plans  # noqa: F401


def test_checking_readings_needs_only_the_standard_library():
    run(sys.executable, "-S", "-c", "from sitebounds import Site", cwd=ROOT)  # -S hides what pip installed
