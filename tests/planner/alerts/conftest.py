from contextlib import ExitStack, closing

import pytest

from tests.broker.conftest import (
    certificates,  # noqa: F401
    secured,  # noqa: F401
)
from tests.planner.alerts.rig import Receiver, Rig


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def receiver(stack):
    """Starts a Receiver."""
    return lambda: stack.enter_context(closing(Receiver()))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("planner.alerts.alertmanager.MIN_FIRING_SECONDS", 0)
    monkeypatch.setattr("planner.alerts.delivery.FIRST_BACKOFF", 0.01)
    monkeypatch.setattr("planner.alerts.delivery.MAX_BACKOFF", 0.1)
