"""Live readings.

`stdin`, `polled` and `plugins` each wait on their own thread, and put what arrives on the
agent's queue. The other modules do no I/O. `intake` turns arrivals into readings in three steps:

1. Find each sensor's value: `topics` for an MQTT message, or `stream` and `rows` for a line of input.
2. Turn it into a number, under the sensor's settings: `decoding`.
3. Decide how old it is, and whether it came out of order: `freshness`.
"""
