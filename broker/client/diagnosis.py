"""Turns connection failures into messages that say what to fix.

A broker that expects other settings just hangs up, as does a proxy whose broker is down. To tell them apart
we probe the same address once more, with no user and no password.
"""

import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import WebsocketConnectionError

from broker.client.access import Access, Address
from broker.common.events import Publish

CONNACK = b"\x20"
_PROBE_SECONDS = 1.0  # it only words an error, so it must not hold up the next attempt
_EMPTY_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x01\x00\x00"
_WRONG_NAME, _WRONG_TIME = (62, 64), (9, 10)  # OpenSSL's X509_V_ERR codes
PORTABLE_BYTES = 128_000  # AWS IoT Core's limit on a payload, the lowest that we know of

# CONNACK codes. Those below 0x80 are MQTT 3.1.1's, and the rest are MQTT 5's.
UNSUPPORTED_VERSION, _IDENTIFIER_REJECTED = 1, 2
_UNSUPPORTED_VERSION_5 = 0x84
_BAD_CREDENTIALS = 4, 5, 0x86, 0x87
_TEMPORARY = {
    3: "server unavailable",
    0x88: "server unavailable",
    0x89: "server busy",
    0x97: "quota exceeded",
    0x9F: "connection rate exceeded",
}


class Fault(NamedTuple):
    """Why a session ended."""

    why: str
    refused: bool = False  # trying again with these settings will not help
    negotiable: bool = False  # another protocol version or keepalive may be accepted


LOST = Fault("the connection was lost")
STALLED = Fault("it stopped acknowledging our messages")
NO_MQTT5_ANSWER = Fault("it did not answer in MQTT 5", negotiable=True)
NO_ANSWER = Fault("it did not answer in time")
HUNG_UP = Fault("it hung up without an answer. Check the port, and the broker's log", negotiable=True)
NOT_MQTT = Fault("something answers there, but not in MQTT. Check the port, and whether it needs ws://", True)
NOT_WEBSOCKET = Fault("it did not accept a WebSocket. Check the port and the path, which is often /mqtt")


def wants_tls(address: Address) -> Fault:
    """The fault of speaking plain text to a TLS port."""
    return Fault(f"this port speaks TLS. Write the URL as {address.secure_scheme}://", True)


def explain_connack(code: int, access: Access, address: Address) -> Fault:
    """The meaning of a CONNACK that refuses the connection."""
    if code in _BAD_CREDENTIALS:
        username = address.username or access.username
        if not (username and access.password):
            return Fault("it refused us without credentials. Give --username and --password-file", True)
        return Fault(f"it refused the credentials of {username!r}. Check --username and the password", True)
    if code in _TEMPORARY:
        return Fault(f"it is not taking connections now (CONNACK {code}, {_TEMPORARY[code]})")
    if code in (UNSUPPORTED_VERSION, _UNSUPPORTED_VERSION_5):
        why = f"it refused the protocol version (CONNACK {code}). Enable MQTT 3.1.1 on this listener"
        return Fault(why, refused=True, negotiable=True)
    if code == _IDENTIFIER_REJECTED:  # MQTT 3.1.1 has no code for a keepalive, so Mosquitto uses this one
        why = (
            f"it rejected our client id or keepalive (CONNACK {code}). "
            "Allow client ids that start with 'sitebounds', or give another --keepalive"
        )
        return Fault(why, refused=True, negotiable=True)
    return Fault(f"it refused the connection with CONNACK code {code}. See the broker's log", negotiable=True)


def explain_loss(unacknowledged: Iterable[Publish]) -> Fault:
    """Why a broker hung up on an open session. In MQTT 3.1.1 that is how it refuses a large message."""
    for message in unacknowledged:
        if len(message.payload) > PORTABLE_BYTES:
            return too_large(message, "it hung up on")
    return LOST


def too_large(message: Publish, what_happened: str) -> Fault:
    """The fault of a message that is over the broker's size limit."""
    return Fault(
        f"{what_happened} a message of {len(message.payload):,} bytes for {message.topic}. "
        'Raise its size limit, or set wire = "compact" in the spec, which keeps messages under 128 KB'
    )


def explain(error: OSError, access: Access, address: Address) -> Fault:
    """The meaning of an error while connecting. It may block for a moment."""
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_NAME:
            why = f"is not for {address.host!r}. Put a host name that it lists in the URL"
        elif error.verify_code in _WRONG_TIME:
            why = f"is out of date ({error.verify_message}). Check this machine's clock, or renew it"
        else:
            why = f"is not trusted ({error.verify_message}). Give the CA that signed it as --ca-file"
        return Fault(f"its certificate {why}", True)
    if fault := _alert(error):
        return fault
    broke_off = isinstance(error, ssl.SSLError | ConnectionResetError | BrokenPipeError)
    if isinstance(error, WebsocketConnectionError):
        fault = explain_hang_up(access, address)
        return NOT_WEBSOCKET if fault == HUNG_UP else fault
    if address.secure and (broke_off or "handshake" in str(error)) and _speaks_plain_mqtt(address):
        return Fault("this port does not speak TLS. Give the broker's TLS port, or write mqtt://", True)
    if getattr(error, "reason", None) == "WRONG_VERSION_NUMBER":
        return Fault("something answers there, but not in TLS. Check the port", True)
    if isinstance(error, TimeoutError):
        return NO_ANSWER
    if broke_off:
        return explain_hang_up(access, address)
    return Fault(f"{error.strerror or error}. Check the URL, and that the broker runs")


def explain_hang_up(access: Access, address: Address) -> Fault:
    """Why a broker hung up before it had answered. It may block for a moment."""
    context = access.tls if address.secure and access.tls else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        with _probe(address) as plain, context.wrap_socket(plain, server_hostname=address.host) as link:
            link.recv(1)  # TLS 1.3 turns a client certificate down only after the handshake
    except OSError as error:
        if address.secure:
            return _alert(error) or HUNG_UP
        if isinstance(error, ssl.SSLCertVerificationError) or _alert(error):  # we trusted no CA
            return wants_tls(address)
    return HUNG_UP


def _alert(error: OSError) -> Fault | None:
    """The fault that a TLS alert from the broker stands for, if the error is one."""
    alert = str(getattr(error, "reason", "")).partition("_ALERT_")[2].lower().replace("_", " ")
    if alert == "certificate required":
        return Fault("it wants a client certificate. Give --cert-file and --key-file", True)
    if alert in ("", "internal error", "decode error"):
        return None
    return Fault(f"it rejected the TLS handshake ({alert}). Check that it takes this --cert-file", True)


def _speaks_plain_mqtt(address: Address) -> bool:
    with suppress(OSError), _probe(address) as link:
        link.sendall(_EMPTY_CONNECT)
        return link.recv(1) == CONNACK
    return False


def _probe(address: Address) -> socket.socket:
    return socket.create_connection((address.host, address.port), _PROBE_SECONDS)
