"""The data and the requests that most benchmarks use: KV v2 secrets of about 250 bytes, and a token with a policy."""

from . import wrk
from .bench import Bench
from .cluster import Cluster
from .wrk import Load, Request

SECRET = {"data": {"username": "orders", "password": "p" * 200}}
POLICY = """
path "secret/data/app/*"   { capabilities = ["create", "read", "update"] }
path "transit/encrypt/app" { capabilities = ["update"] }
"""


def read(name: int | str) -> Request:
    return Request("GET", f"secret/data/app/{name}")


def write(name: int | str) -> Request:
    return Request("POST", f"secret/data/app/{name}", SECRET)


def create_token(ttl: str) -> Request:
    return Request("POST", "auth/token/create", {"policies": ["app"], "ttl": ttl})


class Workload:
    """Stores `secrets` secrets, by default only the hot set that its loads use."""

    def __init__(self, bench: Bench, cluster: Cluster, secrets: int = 0) -> None:
        self.cluster, self.hot = cluster, range(min(1000, bench.scaled(1000, least=50)))
        admin = cluster.admin()
        admin.must("PUT", "sys/policies/acl/app", {"policy": POLICY})
        self.token: str = admin.must(*create_token("24h"))["auth"]["client_token"]
        self.filling = wrk.fill(cluster.door, cluster.root, write("<n>"), max(secrets, len(self.hot)))

    def reads(self, connections: int = 64) -> Load:
        return Load(self.token, [read(n) for n in self.hot], connections)

    def writes(self, connections: int = 64) -> Load:
        return Load(self.token, [write(n) for n in self.hot], connections)

    def mixed(self, connections: int = 64) -> Load:
        """One request in ten is a write."""
        tenth = len(self.hot) // 10
        return Load(self.token, [*map(read, self.hot[: 9 * tenth]), *map(write, self.hot[:tenth])], connections)

    def logins(self) -> Load:
        admin = self.cluster.admin()
        admin.must("POST", "sys/auth/approle", {"type": "approle"})
        admin.must("POST", "auth/approle/role/app", {"token_policies": "app", "token_ttl": "1h"})
        role_id = admin.must("GET", "auth/approle/role/app/role-id")["data"]["role_id"]
        secret_id = admin.must("POST", "auth/approle/role/app/secret-id", {})["data"]["secret_id"]
        return Load(self.token, [Request("POST", "auth/approle/login", {"role_id": role_id, "secret_id": secret_id})])

    def encrypts(self) -> Load:
        admin = self.cluster.admin()
        admin.must("POST", "sys/mounts/transit", {"type": "transit"})
        admin.must("POST", "transit/keys/app", {})
        return Load(self.token, [Request("POST", "transit/encrypt/app", {"plaintext": "QUJD" * 64})])

    def stored_versions(self) -> int:
        admin = self.cluster.admin()
        return sum(admin.must("GET", f"secret/metadata/app/{n}")["data"]["current_version"] for n in self.hot)
