"""`Streaming` has moved to `baselines`."""

from planner.simulate.baselines import Streaming as Streaming
