"""A Raft cluster behind its front door on loopback: Strongroom and its gateway, or OpenBao and HAProxy."""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Literal, Self

from . import configs
from .client import BROKEN, Address, Client, free_port, wait_for
from .configs import Setup
from .process import Process, bao, installed, strongroom

Product = Literal["strongroom", "openbao"]
THREE_NODES = Setup()


class Node:
    process: Process

    def __init__(self, folder: Path, address: Address) -> None:
        self.name, self.folder, self.address, self.cluster_port = folder.name, folder, address, free_port()

    def health(self) -> int:
        try:
            return Client(self.address, timeout=2).call("GET", "sys/health").status
        except BROKEN:
            return 0


class Cluster:
    """Initialised and unsealed on entry, with KV v2 at secret/. Its folder is kept only after an exception."""

    door_process: Process

    def __init__(self, setup: Setup = THREE_NODES, product: Product = "strongroom") -> None:
        self.product, self._setup = product, setup
        self._binary = bao() if product == "openbao" else strongroom("strongroom")
        self.home = Path(tempfile.mkdtemp(prefix=f"bench-{product}-"))
        self._configs = self.home / "config"
        self._configs.mkdir()
        ca_file = configs.make_certificates(self._configs) if setup.tls else None
        self.nodes = [Node(self.home / f"node-{n + 1}", Address(free_port(), ca_file)) for n in range(setup.nodes)]
        # HAProxy has two: one to every node, and one to the active node alone.
        self.doors = [Address(free_port(), ca_file) for _ in range(2 if product == "openbao" else 1)]
        self.door = self.doors[-1]
        self._telemetry = Address(free_port())
        self._started: list[Process] = []
        self._share = self.root = ""

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException as error:
            self.__exit__(type(error))
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for process in self._started:
            process.kill()
        if kind is None or kind is KeyboardInterrupt:
            shutil.rmtree(self.home)
        else:
            print(f"The logs are kept in {self.home}", file=sys.stderr)

    def admin(self, node: Node | None = None) -> Client:
        return Client(node.address if node else self.door, self.root)

    def leader(self) -> Node:
        return wait_for("a leader", lambda: next((node for node in self.nodes if node.health() == 200), None))

    def leadership(self) -> tuple[str, int]:
        """The leader's name and its term."""
        leader = self.leader()
        return leader.name, Client(leader.address).must("GET", "sys/health")["term"]

    def processes(self) -> dict[str, Process]:
        return {"gateway": self.door_process} | {node.name: node.process for node in self.nodes}

    def cpu_seconds(self) -> dict[str, float]:
        return {name: process.cpu_seconds() for name, process in self.processes().items()}

    def gateway_metrics(self) -> dict[str, float]:
        return Client(self._telemetry).metrics("/metrics")

    def launch(self, node: Node) -> None:
        data = node.folder / "data"
        data.mkdir(parents=True, exist_ok=True)
        peers = [peer.address for peer in self.nodes]
        config = self._configs / f"{node.name}.hcl"
        config.write_text(configs.node(self._setup, node.name, data, node.address, node.cluster_port, peers))
        node.process = self._spawn(node.folder, self._binary, "server", f"-config={config}")
        wait_for(f"{node.name} to listen", lambda: node.health() or not node.process.is_running(), pause=0.005)
        if not node.process.is_running():
            raise RuntimeError(f"{node.name} ended as it started")

    def unseal(self, node: Node) -> None:
        client = Client(node.address)
        wait_for(f"{node.name} to join", lambda: client.must("GET", "sys/seal-status")["initialized"])
        client.must("PUT", "sys/unseal", {"key": self._share})
        wait_for(f"{node.name} to unseal", lambda: node.health() in (200, 429), pause=0.005)

    def wait_until_whole(self) -> None:
        """Until the gateway sees every node serve."""

        def serving() -> float:
            states = ('state="active"', 'state="standby"')
            return sum(value for name, value in self.gateway_metrics().items() if any(s in name for s in states))

        wait_for("the gateway to see every node", lambda: serving() == len(self.nodes))

    def wait_until_calm(self, seconds: float = 2) -> None:
        """Gives what a load left to do, such as compaction, that long to end before it taints the next measurement."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            before = sum(self.cpu_seconds().values())
            time.sleep(0.1)
            if sum(self.cpu_seconds().values()) - before < 0.025:
                return

    def _spawn(self, folder: Path, *command: str) -> Process:
        self._started.append(Process(folder, *command))
        return self._started[-1]

    def _start(self) -> None:
        first, *others = self.nodes
        self.launch(first)
        made = Client(first.address).must("PUT", "sys/init", {"secret_shares": 1, "secret_threshold": 1})
        self._share, self.root = made["keys"][0], made["root_token"]
        self.unseal(first)
        admin = self.admin(self.leader())
        admin.must("POST", "sys/storage/raft/autopilot/configuration", {"server_stabilization_time": "1s"})
        for node in others:
            self.launch(node)
        for node in others:
            self.unseal(node)

        def voters() -> int:
            servers = admin.must("GET", "sys/storage/raft/configuration")["data"]["config"]["servers"]
            return sum(server["voter"] for server in servers)

        wait_for("every node to vote", lambda: voters() == len(self.nodes))
        admin.must("POST", "sys/mounts/secret", {"type": "kv-v2"})
        self._open_door()
        wait_for("the front door", lambda: self.admin().call("GET", "secret/config").status == 200)

    def _open_door(self) -> None:
        nodes, folder, config = [node.address for node in self.nodes], self.home / "door", self._configs / "door.hcl"
        if self.product == "openbao":
            config = config.with_suffix(".cfg")
            config.write_text(configs.haproxy(self.doors[0], self.doors[1], nodes))
            self.door_process = self._spawn(folder, installed("haproxy"), "-db", "-f", str(config))
            time.sleep(1.5)  # HAProxy counts every server as up until its first checks
        else:
            config.write_text(configs.gateway(self._setup, self.door, self._telemetry, nodes))
            self.door_process = self._spawn(folder, strongroom("strongroom-gateway"), f"-config={config}")
            self.wait_until_whole()
