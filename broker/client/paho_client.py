"""paho's client, with a few corrections. Every use of paho's private members is in this file."""

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

from broker.client.diagnosis import UNSUPPORTED_VERSION


class PahoClient(mqtt.Client):
    """`refusal` is the code of a CONNACK that refused the connection, or None."""

    refusal: int | None = None

    @property
    def ping_wait(self) -> float:
        """For how many seconds nothing has arrived since a ping that is still unanswered."""
        return mqtt.time_func() - max(self._ping_t, self._last_bytes_received) if self._ping_t else 0

    def ping_at_least_every(self, seconds: int) -> None:
        """Ping an idle link this often, even if the broker has agreed to a longer keepalive."""
        self._keepalive = min(self._keepalive or seconds, seconds)

    def _handle_connack(self) -> MQTTErrorCode:
        """paho reports some refusals as a protocol error, and hides the code of others."""
        packet = self._in_packet["packet"]
        if len(packet) == 2 and self.protocol == mqtt.MQTTv5:  # an MQTT 3 CONNACK: it misread our CONNECT
            self.refusal = UNSUPPORTED_VERSION
        elif len(packet) >= 2 and packet[1] != 0:
            self.refusal = packet[1]
        else:
            return super()._handle_connack()
        return MQTTErrorCode.MQTT_ERR_CONN_REFUSED

    def _sock_send(self, buf: bytes | bytearray) -> int:
        written = super()._sock_send(buf)
        if written == 0:  # a WebSocket took part of its frame. paho would forget the packet, and not retry
            raise BlockingIOError
        self._last_msg_out = mqtt.time_func()  # paho omits this, and so pings however busy the link is
        return written
