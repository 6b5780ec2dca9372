"""`sitecheck run`: joins the agent to its sources and to the signals."""

import logging
import math
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING

from sitecheck.cli.config import Config
from sitecheck.cli.options import SENSOR_PREFIX
from sitecheck.core.status import Status
from sitecheck.runtime.agent import Agent
from sitecheck.sources.polled import FilePoller
from sitecheck.sources.stdin import read_stdin
from sitecheck.sources.stream import Stream

if TYPE_CHECKING:
    from sitecheck.sources.plugins import Plugin

log = logging.getLogger(__name__)


def run(config: Config, on_status: Callable[[Status], None]) -> bool:
    """Run a node until its only source ends, or until a signal. Returns whether it was a signal."""
    values, signalled = config.values, []
    access = config.access()
    sensor_access = config.access(SENSOR_PREFIX) if values["sensor_broker"] else None
    plugins = _plugins(config)
    allowed = None
    if values["allowed_topic"]:
        from sitecheck.runtime.allowed import AllowedTopic

        allowed = AllowedTopic(values["allowed_topic"], values["site"], values["allowed_sensor"] or ())
    agent = Agent(
        fleet=values["fleet"],
        site=values["site"],
        access=access,
        state_dir=values["state_dir"],
        on_status=on_status,
        keepalive=None if values["keepalive"] is None else math.ceil(values["keepalive"]),
        sensor_access=sensor_access,
        timestamps=values["timestamps"],
        polled={poll.sensor for poll in config.polls},
        record_bytes=values["record_limit"],
        allowed=allowed,
    )

    def stop(number: int, frame: object) -> None:
        signalled.append(number)
        agent.stop()

    def stdin_ended() -> None:
        if plugins or config.polls or sensor_access or agent.has_topics:
            log.info("stdin has ended; going on with the other sources")
        else:
            agent.stop()

    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    if (kind := values["input_format"]) != "none":
        stream = Stream("stdin", None if kind == "auto" else kind, agent.bad_lines, values["decimal"])
        read_stdin(stream, agent.deliver, stdin_ended)
    for poll in config.polls:
        FilePoller(poll, agent.deliver, agent.bad_lines).start()
    for plugin in plugins:
        plugin.start(agent.deliver, agent.bad_lines)
    agent.run()
    for number, handler in handlers.items():
        signal.signal(number, handler)
    return bool(signalled)


def _plugins(config: Config) -> list["Plugin"]:
    if not config.sources:
        return []
    from sitecheck.sources.plugins import Plugin  # finding entry points costs memory

    return [Plugin(name, settings) for name, settings in config.sources.items()]
