"""The bundle's size, and the memory of a node that runs from it: python -m benchmarks.node_memory [PYTHON]"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import paho

from benchmarks.fleets import mosquitto, running
from benchmarks.measure import SITEBOUNDS, report
from broker.server.embedded import HOST, free_port
from planner import load_spec, make_plan, save_plan
from planner.deploy.bundle import write_bundle

PYTHON = (sys.argv[1] if sys.argv[1:] else sys.executable, "-I", "-S")
BASELINE = "import sys; sys.path.append(sys.argv[1]); import paho.mqtt.client; print(flush=True); input()"
READINGS = 100_000
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": {}}
SPEC = """name = "bench"
[sensors]
piped = { site = "a", min = 0, max = 100 }
polled = { site = "a", min = 0, max = 100 }
[constraints]
total = "piped + polled <= 20"
"""


def resident(child: subprocess.Popen) -> float:
    """A live process's peak resident memory, in MiB."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text())[1]) / 1024


def baseline() -> float:
    """Python with paho imported, and nothing else."""
    with running(*PYTHON, "-c", BASELINE, Path(paho.__path__[0]).parent, **PIPES) as child:
        child.stdout.readline()
        return resident(child)


def node(folder: Path, access: list[object], *flags: object, plan: str = "plan.json") -> float:
    """A node that has taken a plan, checked many readings and reported a violation."""
    with tempfile.TemporaryDirectory() as state:
        words = "run", "--fleet", "bench", "--site", "a", "--state-dir", state, *access, *flags
        with running(*PYTHON, folder / "sitecheck.pyz", *words, **PIPES) as child:
            publish = [*SITEBOUNDS, "publish", folder / plan, *access]
            subprocess.run(list(map(str, publish)), check=True, capture_output=True)
            child.stdin.writelines(f'{{"piped": {n % 991 / 100}, "polled": 1}}\n' for n in range(READINGS))
            print('{"piped": 90}', file=child.stdin, flush=True)
            if not any(json.loads(line)["state"] == "violation" for line in child.stdout):
                sys.exit("the node stopped")
            return resident(child)


@contextmanager
def brokers(folder: Path) -> Iterator[tuple[list[object], list[object]]]:
    """The flags for a plain broker, and for one with TLS."""
    key, certificate = folder / "broker.key", folder / "broker.crt"
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=bench -addext"
    subprocess.run(
        [*words.split(), f"subjectAltName=IP:{HOST}", "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    folder.chmod(0o755)  # under root, Mosquitto drops to its own account
    key.chmod(0o644)
    port, config = free_port(), folder / "tls.conf"
    config.write_text(
        f"listener {port} {HOST}\nallow_anonymous true\ncertfile {certificate}\nkeyfile {key}\n"
    )
    program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with mosquitto(folder) as plain, running(program, "-c", config):  # clients wait for it to start
        yield (
            ["--broker", f"mqtt://{HOST}:{plain}"],
            ["--broker", f"mqtts://{HOST}:{port}", "--ca-file", certificate],
        )


def main() -> None:
    """Print the rows."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        report("the bundle / its limit", write_bundle(folder / "sitecheck.pyz") / 1000, 500, 1, "KB")
        (folder / "spec.toml").write_text(SPEC)
        save_plan(make_plan(load_spec(folder / "spec.toml")).plan, folder / "plan.json")
        (folder / "spec.toml").write_text(f'record = "30d"\n{SPEC}')
        save_plan(make_plan(load_spec(folder / "spec.toml")).plan, folder / "record.json")
        (folder / "reading").write_text("1")
        (folder / "node.toml").write_text('on_violation = "/bin/true"\n[poll.polled]\npath = "reading"\n')
        bare = baseline()
        with brokers(folder) as (plain, secure):
            for work, access, flags in (
                ("a connected node", plain, ()),
                ("with TLS", secure, ()),
                (
                    "with TLS, a config file, a polled file and a command",
                    secure,
                    ("--config", folder / "node.toml"),
                ),
            ):
                report(f"{work} / Python with paho", node(folder, access, *flags), bare, 1.25, "MiB")
            recording = node(folder, plain, plan="record.json")
            report("a node that records / Python with paho", recording, bare, None, "MiB")


if __name__ == "__main__":
    main()
