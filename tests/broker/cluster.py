"""nats-server on loopback: one by itself, or a cluster of three run from configs/nats.conf."""

import json
import os
from http.client import HTTPConnection

from broker.server.embedded import free_port
from tests.support import ROOT, listening, need, wait_for


def single_server(folder, start, more=""):
    """Start one server, with `more` added to its config, and return its MQTT URL."""
    port, config = free_port(), folder / "nats.conf"
    config.write_text(
        f'server_name: a\nlisten: "127.0.0.1:-1"\njetstream {{ store_dir: "{folder}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}" }}\n{more}\n'
    )
    start(need("nats-server"), "-c", config).expect_log("Server is ready")
    return f"mqtt://127.0.0.1:{port}"


class Cluster:
    def __init__(self, folder, start):
        self.folder, self.start = folder, start
        self.ports = {
            kind: [free_port() for _ in range(3)] for kind in ("CLIENT", "MONITOR", "CLUSTER", "MQTT")
        }
        self.urls = [f"mqtt://127.0.0.1:{port}" for port in self.ports["MQTT"]]
        self.servers = [self.start_server(index) for index in range(3)]
        wait_for(lambda: self.leader() is not None, lambda: self.servers[0].log[-5:])

    def start_server(self, index):
        settings = {f"{kind}_ADDRESS": f"127.0.0.1:{ports[index]}" for kind, ports in self.ports.items()}
        settings |= {f"ROUTE_{n}": f"nats://127.0.0.1:{p}" for n, p in enumerate(self.ports["CLUSTER"], 1)}
        settings |= {"NAME": f"n{index}", "STORE": json.dumps(str(self.folder / f"nats{index}"))}
        server = self.start(need("nats-server"), "-c", ROOT / "configs/nats.conf", env=os.environ | settings)
        wait_for(
            lambda: all(listening(self.ports[k][index]) for k in ("MONITOR", "MQTT")), lambda: server.log
        )
        return server

    def jetstream(self, index=0):
        monitor = HTTPConnection("127.0.0.1", self.ports["MONITOR"][index], timeout=5)
        monitor.request("GET", "/jsz?streams=true&config=true")
        with monitor.getresponse() as response:
            return json.load(response)

    def leader(self):
        """The index of JetStream's leader, once there is one."""
        name = self.jetstream().get("meta_cluster", {}).get("leader")
        return int(name[1]) if name else None

    def starting_at(self, index):
        """Every URL, with one server's first."""
        return ",".join(self.urls[index:] + self.urls[:index])
