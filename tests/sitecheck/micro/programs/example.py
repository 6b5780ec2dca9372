"""Runs an example `main.py` on stand-ins for its hardware, with a broker on loopback, until it is in violation.

The arguments are the file, the port and the longest time-out that the board's watchdog takes.
"""

import json
import sys


class Hardware:
    """The modules `machine` and `network`, and every object that they make. The meter is near 20 mA."""

    OUT = STA_IF = ATTN_11DB = joins = 0
    alarm = None

    def __getattr__(self, name):
        return self

    def __call__(self, *arguments, timeout=0, **options):
        assert timeout <= int(sys.argv[3])
        return self

    def unique_id(self):
        return b"chip"

    def connect(self, name, password):
        self.joins += 1

    def isconnected(self):
        return self.joins > 0

    def read_uv(self):
        return 1_990_000

    def read_u16(self):
        return 59_000

    def value(self, on):
        self.alarm = on

    def feed(self):
        if names["node"].state == "violation":
            print(json.dumps({"alarm": self.alarm, "joins": self.joins}))
            sys.exit()


sys.modules["machine"] = sys.modules["network"] = Hardware()
with open(sys.argv[1]) as file:
    before, after = file.read().split('"harbour", "port", "192.168.1.10", port=1883')
names = {}
exec(before + '"trial", "a", "127.0.0.1", ' + sys.argv[2] + after, names)
