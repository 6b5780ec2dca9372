"""The node that a board's program calls. It joins the state machine to the broker, the flash and the clock."""

import binascii
import os
import time
from collections.abc import Mapping
from typing import Any

from . import store
from .link import Link
from .site import SiteMachine

_SECONDS_FROM_1970_TO_2000 = 946684800


class Node:
    """One site of a fleet. It does nothing between calls of `update`, so a program that hangs falls silent.

    Args:
        fleet, site: their names in the spec.
        host, port: the broker. An IP address needs no lookup, which is the only call that can block.
        state: the file that keeps the rules across restarts. `STATE.id` and `STATE.doubt` are kept beside it.
        username, password: for a secured broker.
        ssl: an `ssl.SSLContext`, for TLS.
        keepalive: MQTT's keepalive in seconds. The plan's is used if it is shorter.
    """

    def __init__(
        self,
        fleet: str,
        site: str,
        host: str,
        port: int = 1883,
        *,
        state: str = "sitecheck.state",
        username: str | None = None,
        password: str | None = None,
        ssl: Any = None,
        keepalive: int | None = None,
    ) -> None:
        if password is not None and username is None:
            raise ValueError("a password needs a username")
        self._site = SiteMachine(
            (fleet, site),
            binascii.hexlify(os.urandom(6)).decode(),
            store.load(state),
            lambda messages, damaged: store.save(state, messages, damaged),
            lambda kind, payload, retain: self._link.publish(kind, payload, retain),
            (store.load_doubts(state), lambda names: store.save_doubts(state, names)),
        )
        options = {"username": username, "password": password, "ssl": ssl, "keepalive": keepalive}
        options["id"] = store.board_id(state)
        self._link: Link = Link(self._site, host, port, options)
        self._now, self._ticks = 0, time.ticks_ms()  # type: ignore[attr-defined]
        self._epoch = 1000 * _SECONDS_FROM_1970_TO_2000 if time.gmtime(0)[0] == 2000 else 0

    @property
    def state(self) -> str:
        """`ok`, `violation` or `unknown`, as of the last `update`."""
        return self._site.state

    @property
    def connected(self) -> bool:
        """Whether the broker has accepted the node."""
        return self._site.online

    @property
    def problem(self) -> str:
        """Why the node is not connected, or has refused a plan. Empty if all is well."""
        return self._link.problem or self._site.problem

    def update(self, readings: Mapping[str, object]) -> None:
        """Check readings by sensor name, and serve the connection. `{}` lets time pass, and None is unreadable."""
        try:
            ticks = time.ticks_ms()  # type: ignore[attr-defined]
            # The mask undoes a wrap. Unlike `ticks_diff`, it is right for up to a whole period.
            self._now += ticks - self._ticks & time.ticks_add(0, -1)  # type: ignore[attr-defined]
            self._ticks = ticks
            self._site.clock_offset = time.time_ns() // 1000000 + self._epoch - self._now
            self._site.read(readings, self._now)
            self._link.poll(self._now)
        except MemoryError:
            self._stop("out of memory")
        except BaseException:
            self._stop("update failed")
            raise

    def allowed(self, sensor: str) -> tuple[float, float]:
        """Where a sensor may be as of the last `update`, rounded inward, for the site to keep within its rules.

        Raises ValueError if there are no rules yet, or none for this sensor, or it is a counter.
        """
        from .envelope import inward

        return inward(*self._site.allowed(sensor, self._now))

    def close(self) -> None:
        """Disconnect, so that monitors show the site as lost at once. A later `update` starts again."""
        self._stop("closed")

    def _stop(self, problem: str) -> None:
        """A promise may have been broken and not reported, so the will must go out."""
        try:
            self._site.reset()
        finally:
            self._link.close(self._now, problem)
