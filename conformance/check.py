"""Runs a node's driver through the conformance vectors: python -m conformance.check COMMAND [ARGUMENT ...]

docs/reference/conformance.md describes the vectors, and the lines that a driver reads and writes.
"""

import json
import math
import subprocess
import sys
from functools import partial
from pathlib import Path

from broker.common.errors import MessageError
from sitecheck.protocol.compact import Update, is_update
from sitecheck.protocol.messages import Report, decode

FORMAT = 1
VECTORS = sorted(Path(__file__).with_name("vectors").glob("*.json"))
GROUPS = "promises", "assumed", "faulty"


def drive(command, events):
    """A driver's answer to each event."""
    lines = "".join(json.dumps(event) + "\n" for event in events)
    done = subprocess.run(command, input=lines, stdout=subprocess.PIPE, text=True, timeout=100)
    if done.returncode:
        raise RuntimeError(f"the driver exited with code {done.returncode}: {done.stdout[-500:]}")
    return [json.loads(line) for line in done.stdout.splitlines()]


class Listener:
    """Reads a node's messages as a monitor would. `report` is the node's whole state after the last of them."""

    def __init__(self):
        self.report = None

    def hear(self, answer):
        """A driver's answer, in the form of a step's `expect`."""
        messages = [self._read(message) for message in answer["messages"] if message["topic"] != "outbox"]
        heard = {"state": answer["state"], "messages": messages}
        if "will" in answer:
            heard["will"] = json.loads(answer["will"])
        return heard

    def _read(self, message):
        payload = bytes.fromhex(message["hex"])
        heard = {"topic": message["topic"], "retain": message["retain"]}
        if message["topic"] != "report" or not payload:
            return heard | {"json": json.loads(payload) if payload else None}
        if is_update(payload):
            if self.report is None:
                raise MessageError("an update came before any full report")
            self.report = Update.decode(payload).apply(self.report)
            return heard | {"form": "update", "report": _fixed_fields(self.report)}
        self.report = decode(payload, Report.read)
        heard |= {
            "form": "full",
            "format": json.loads(payload)["format"],
            "report": _fixed_fields(self.report),
        }
        if self.report.table is not None:
            table = self.report.table.to_json()
            heard["table"] = table | {"names": sorted(table["names"])}
        return heard


def _fixed_fields(report):
    """A report's JSON, without what a node may choose."""
    fields = json.loads(report.encode())
    for key in ("format", "host", "table", "version"):
        fields.pop(key, None)
    if not (report.table and report.table.timed):
        fields.pop("at", None)
    for key in fields.keys() & {"broken", "unknown"}:
        fields[key].sort()
    if "refused" in fields:
        fields["refused"] = fields["refused"][0]
    return fields


def differences(expected, found, place):
    """Where an output departs from a vector."""
    if isinstance(expected, dict) and "holds" in expected:
        if not (isinstance(found, list) and _holds(found, expected["holds"])):
            yield f"{place} is {found}, which does not hold {expected['holds']}"
    elif isinstance(expected, dict) and isinstance(found, dict):
        for key in sorted((expected.keys() | found.keys()) - {"example"}):
            yield from differences(expected.get(key), found.get(key), f"{place}.{key}")
    elif isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        for index, pair in enumerate(zip(expected, found, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif expected != found:
        yield f"{place} is {json.dumps(found)}, not {json.dumps(expected)}"


def _holds(outer, inner):
    (low, high), (least, most) = (
        (-math.inf if low is None else low, math.inf if high is None else high)
        for low, high in (outer, inner)
    )
    return low <= least and most <= high


def first_fault(vector, answer_all):
    """The first step of a vector that a node fails, in words, or None. `answer_all` answers a list of events."""
    if vector["format"] != FORMAT:
        return f"format {vector['format']} is not the one that this program reads ({FORMAT})"
    steps, listener = vector["steps"], Listener()
    answers = answer_all([step["event"] for step in steps])
    if len(answers) != len(steps):
        return f"the driver gave {len(answers)} answers to {len(steps)} events"
    for number, (step, answer) in enumerate(zip(steps, answers, strict=True), 1):
        try:
            faults = list(differences(step["expect"], listener.hear(answer), "expect"))
        except MessageError as error:
            faults = [f"a monitor would refuse its report: {error}"]
        if faults:
            return f"step {number} ({step['note']}): " + "; ".join(faults)
    return None


def main(command):
    """Print each vector's outcome, and return the exit code."""
    code = 0
    for path in VECTORS:
        try:
            fault = first_fault(json.loads(path.read_text()), partial(drive, command))
        except (OSError, RuntimeError, ValueError, KeyError, subprocess.TimeoutExpired) as error:
            fault = f"cannot run the driver, or read its answer: {error!r}"
        print(f"{path.stem}: {fault or 'passed'}")
        if fault:
            code = 1
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
