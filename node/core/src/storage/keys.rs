//! Where records lie. Every key begins with its scope, which says where it may be replicated to.
//!
//! | prefix | holds |
//! |---|---|
//! | `boot/` | what a node needs in order to unseal |
//! | `shared/` | namespaces, policies, identities, and mounts with their data: the same in every cluster that replicates this one |
//! | `local/` | tokens, leases, recorded replies, and local mounts with their data: this cluster's own |
//!
//! Records of a single node lie outside the replicated state.

pub(crate) const ROOT_NAMESPACE: &str = "root";

/// The one record that the barrier does not cover, since it holds the barrier's keys.
pub(crate) const SEAL: &str = "boot/seal";
pub(crate) const CLUSTER: &str = "boot/cluster";
/// Not encrypted, since it counts encryptions.
pub(crate) const KEY_USAGE: &str = "local/key-usage";
pub(crate) const CEREMONIES: &str = "local/ceremony/";
pub(crate) const REKEY: &str = "local/ceremony/rekey";
pub(crate) const GENERATE_ROOT: &str = "local/ceremony/generate-root";

pub(crate) const TOKENS: &str = "local/token/id/";
pub(crate) const ACCESSORS: &str = "local/token/accessor/";
pub(crate) const CHILDREN: &str = "local/token/child/";
pub(crate) const DEPARTED: &str = "local/token/departed/";
pub(crate) const TOKEN_EXPIRY: &str = "local/token/expiry/";
pub(crate) const TOKEN_LEASES: &str = "local/token/lease/";
pub(crate) const CUBBYHOLES: &str = "local/cubbyhole/";
pub(crate) const WRAPPED: &str = "local/wrapped/";
pub(crate) const LEASES: &str = "local/lease/id/";
pub(crate) const FAILING_LEASES: &str = "local/lease/failing/";
pub(crate) const FAILING_LEASE_IDS: &str = "local/lease/failing-id/";
pub(crate) const AGENDA: &str = "local/agenda/";
pub(crate) const NAMESPACES: &str = "shared/namespace/id/";
pub(crate) const NAMESPACE_NAMES: &str = "shared/namespace/name/";
pub(crate) const REPLIES: &str = "local/reply/";
pub(crate) const REPLY_HORIZON: &str = "local/reply-horizon";
pub(crate) const AUDIT: &str = "shared/audit";
pub(crate) const LOCAL_AUDIT: &str = "local/audit";
pub(crate) const RATE_QUOTAS: &str = "shared/quota/rate-limit";
pub(crate) const LEASE_QUOTAS: &str = "shared/quota/lease-count";
pub(crate) const QUOTA_CONFIG: &str = "shared/quota/config";
pub(crate) const LEASE_COUNTS: &str = "local/quota/count/";
pub(crate) const AUTOPILOT: &str = "local/autopilot";
pub(crate) const SCHEDULES: &str = "local/snapshot/schedule/";
pub(crate) const SCHEDULE_RUNS: &str = "local/snapshot/run/";
pub(crate) const MOVES: &str = "local/move/";

#[derive(Clone, Copy)]
pub(crate) enum Scope {
    Shared,
    Local,
}

impl Scope {
    pub const ALL: [Self; 2] = [Self::Shared, Self::Local];

    fn name(self) -> &'static str {
        match self {
            Self::Shared => "shared",
            Self::Local => "local",
        }
    }
}

pub(crate) fn policies(namespace: &str) -> String {
    ["shared/policy/", namespace, "/"].concat()
}

pub(crate) fn mounts(scope: Scope, namespace: &str) -> String {
    [scope.name(), "/mount/", namespace, "/"].concat()
}

pub(crate) fn mount_accessor(scope: Scope, accessor: &str) -> String {
    [scope.name(), "/mount-accessor/", accessor].concat()
}

pub(crate) fn mount_data(scope: Scope, mount_uuid: &str) -> String {
    [scope.name(), "/data/", mount_uuid, "/"].concat()
}

pub(crate) fn identity(namespace: &str) -> String {
    ["shared/identity/", namespace, "/"].concat()
}

pub(crate) fn lockouts(mount_accessor: &str) -> String {
    ["local/lockout/", mount_accessor, "/"].concat()
}
