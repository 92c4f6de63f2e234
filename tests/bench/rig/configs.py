"""The files that a cluster starts from. Strongroom's and OpenBao's nodes get the same one."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .client import HOST, Address
from .process import installed


@dataclass(frozen=True)
class Setup:
    """Each text is HCL, which is added to the place that it is named for."""

    nodes: int = 3
    tls: bool = False
    node: str = ""
    node_listener: str = ""
    gateway: str = ""
    gateway_listener: str = ""


def make_certificates(folder: Path) -> Path:
    """Returns the file of the CA, which has signed the one certificate that every listener serves."""
    new = [installed("openssl"), "req", "-x509", "-noenc", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    authority = "-subj /CN=ca -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign"
    server = (
        "-subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key "
        f"-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{HOST}"
    )
    for arguments in (authority, server):
        subprocess.run([*new, *arguments.split()], cwd=folder, check=True, capture_output=True)
    return folder / "ca.pem"


def _listening(address: Address) -> str:
    tls = "tls_disable = true"
    if ca := address.ca_file:
        tls = f'tls_cert_file = "{ca.with_name("server.pem")}"\ntls_key_file = "{ca.with_name("server.key")}"'
    return f'address = "{HOST}:{address.port}"\n{tls}'


def _trusting(key: str, address: Address) -> str:
    return f'{key} = "{address.ca_file}"' if address.ca_file else ""


def node(setup: Setup, name: str, data: Path, api: Address, cluster_port: int, peers: list[Address]) -> str:
    joins = "\n".join(
        f'retry_join {{\nleader_api_addr = "{peer.url}"\n{_trusting("leader_ca_cert_file", peer)}\n}}' for peer in peers
    )
    return f"""
storage "raft" {{
  path    = "{data}"
  node_id = "{name}"
  performance_multiplier = 1
  autopilot_reconcile_interval = "3s"  # OpenBao gives votes only this often
  {joins}
}}
listener "tcp" {{
  {_listening(api)}
  cluster_address = "{HOST}:{cluster_port}"
  {setup.node_listener}
}}
api_addr      = "{api.url}"
cluster_addr  = "https://{HOST}:{cluster_port}"
disable_mlock = true
log_level     = "warn"
{setup.node}
"""


def gateway(setup: Setup, door: Address, telemetry: Address, nodes: list[Address]) -> str:
    return f"""
listener "tcp" {{
  {_listening(door)}
  {setup.gateway_listener}
}}
cluster {{
  nodes = {json.dumps([node.url for node in nodes])}
  {_trusting("tls_ca_file", door)}
}}
telemetry {{ address = "{HOST}:{telemetry.port}" }}
{setup.gateway}
"""


def haproxy(every_node: Address, active_only: Address, nodes: list[Address]) -> str:
    """It passes TLS through, which encrypts both hops at the least cost to OpenBao."""
    checks = f"check-ssl ca-file {every_node.ca_file}" if every_node.ca_file else ""
    servers = "\n".join(f"  server port-{node.port} {HOST}:{node.port} {checks}" for node in nodes)
    # Each check with TLS costs a handshake, which would count against OpenBao.
    interval = "1s fastinter 100ms" if every_node.ca_file else "100ms"
    return f"""
defaults
  mode tcp
  timeout connect 1s
  timeout client 60s
  timeout server 60s
  timeout check 500ms
  option redispatch
  default-server check inter {interval} fall 2 rise 1 on-marked-down shutdown-sessions
listen every_node
  bind {HOST}:{every_node.port}
  option httpchk GET /v1/sys/health
  http-check expect status 200,429
{servers}
listen active_only
  bind {HOST}:{active_only.port}
  option httpchk GET /v1/sys/health
  http-check expect status 200
{servers}
"""
