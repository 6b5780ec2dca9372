from tests.planner.alerts.conftest import rig, stack  # noqa: F401
