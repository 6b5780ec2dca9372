"""One site on a Pico W: a 4-20 mA flow meter, read across 150 ohms on GP26."""

import time

import machine
import network
from sitecheck_micro import Node

wifi = network.WLAN(network.STA_IF)
wifi.active(True)
meter = machine.ADC(26)
alarm = machine.Pin("LED", machine.Pin.OUT)


def read_flow():
    """Litres a second, from 0 to 100. None if the loop is open or shorted."""
    milliamps = meter.read_u16() / 65535 * 3300 / 150
    if not 3.6 <= milliamps <= 20.5:
        return None
    return min(max((milliamps - 4) / 16 * 100, 0), 100)


# Give an IP address: looking a name up can outlast the watchdog.
node = Node("harbour", "port", "192.168.1.10", port=1883, state="sitecheck.state")
# The chip's limit is 8,388 ms, and a TLS handshake takes about 3,000. It starts last, since it cannot be stopped.
watchdog = machine.WDT(timeout=8000)
shown = None
join_at = time.ticks_ms()
while True:
    if wifi.isconnected():
        join_at = time.ticks_ms()
    elif time.ticks_diff(time.ticks_ms(), join_at) >= 0:  # a Pico W may not rejoin by itself
        wifi.connect("my-network", "my-wifi-password")  # this returns at once
        join_at = time.ticks_add(time.ticks_ms(), 30_000)  # time enough to join and get an address
    node.update({"dma_09": read_flow()})
    alarm.value(node.state != "ok")
    if shown != (node.state, node.problem):
        shown = node.state, node.problem
        print(*shown)
    watchdog.feed()
    time.sleep_ms(100)
