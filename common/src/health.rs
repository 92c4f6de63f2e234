//! The body of `sys/health`, which nodes write and the gateway steers by.

use serde::{Deserialize, Serialize};

use crate::index::Position;

/// The Vault release whose API is followed. Clients pick their behaviour by the version that a server reports.
pub const VAULT_VERSION: &str = "1.20.0";

/// With this query, the reply also lists the members' API addresses.
pub const MEMBERS_QUERY: &str = "members";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    pub initialized: bool,
    pub sealed: bool,
    pub standby: bool,
    pub performance_standby: bool,
    pub replication_performance_mode: String,
    pub replication_dr_mode: String,
    pub server_time_utc: i64,
    pub version: String,
    pub enterprise: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    pub removed_from_cluster: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ha_connection_healthy: Option<bool>,

    // The rest is Strongroom's own.
    pub strongroom_version: String,
    pub state: State,
    /// Why the node or gateway cannot serve, when the state alone does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_id: Option<String>,
    /// Of two nodes that claim to lead, the one with the higher term does.
    pub term: u64,
    pub index_epoch: u32,
    pub applied_index: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberAddress>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberAddress {
    pub node_id: String,
    pub api_addr: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// The leader, with a quorum.
    Active,
    /// A follower that serves reads.
    Standby,
    Sealed,
    Uninitialized,
    Removed,
    /// Unsealed, but in touch with no quorum.
    CutOff,
    /// Finishing its requests before it stops.
    Draining,
    /// In touch with a quorum, but none of its audit devices takes entries.
    AuditBlocked,
    /// Stepped aside after a storage failure. A state that a newer node reports also reads as this one.
    #[default]
    #[serde(other)]
    Failed,
}

impl State {
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Active | Self::Standby)
    }

    /// The status of `sys/health` for this state, after the overrides in its query.
    pub fn status<'q>(self, query: impl IntoIterator<Item = (&'q str, &'q str)>) -> Result<u16, BadOverride> {
        let (mut status, own_override) = match self {
            Self::Active => (200, "activecode"),
            Self::Standby => (429, "standbycode"),
            Self::Sealed | Self::Draining | Self::AuditBlocked | Self::Failed => (503, "sealedcode"),
            Self::Uninitialized => (501, "uninitcode"),
            Self::Removed => (530, "removedcode"),
            Self::CutOff => (474, "haunhealthycode"),
        };
        let (mut active, mut performance_standby, mut standby_ok) = (200, None, false);
        for (name, value) in query {
            match name {
                "standbyok" | "perfstandbyok" => standby_ok |= flag(value).ok_or_else(|| BadOverride(name.into()))?,
                "activecode"
                | "standbycode"
                | "performancestandbycode"
                | "sealedcode"
                | "uninitcode"
                | "removedcode"
                | "haunhealthycode"
                | "drsecondarycode" => {
                    let code = value.parse().ok().filter(|code| (200..1000).contains(code));
                    let code = code.ok_or_else(|| BadOverride(name.into()))?;
                    if name == own_override {
                        status = code;
                    }
                    match name {
                        "activecode" => active = code,
                        "performancestandbycode" => performance_standby = Some(code),
                        _ => {}
                    }
                }
                _ => {}
            }
        }
        Ok(match self {
            Self::Standby if standby_ok => active,
            Self::Standby => performance_standby.unwrap_or(status),
            _ => status,
        })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad value for the {0} parameter")]
pub struct BadOverride(String);

impl Health {
    pub fn position(&self) -> Position {
        Position { epoch: self.index_epoch, index: self.applied_index }
    }
}

fn flag(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "" | "1" | "t" | "true" => Some(true),
        "0" | "f" | "false" => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overrides_apply_to_their_own_state() {
        assert_eq!(State::Standby.status([]), Ok(429));
        assert_eq!(State::Standby.status([("perfstandbyok", "true")]), Ok(200));
        assert_eq!(State::Standby.status([("standbyok", ""), ("activecode", "204")]), Ok(204));
        assert_eq!(State::Standby.status([("standbyok", "false"), ("standbycode", "299")]), Ok(299));
        assert_eq!(State::Sealed.status([("standbyok", "true"), ("uninitcode", "299")]), Ok(503));
        assert_eq!(State::Active.status([("sealedcode", "x")]), Err(BadOverride("sealedcode".into())));
    }

    #[test]
    fn an_unknown_state_is_not_serving() {
        let health: Health = serde_json::from_str(r#"{"state": "from_the_future"}"#).unwrap();
        assert!(!health.state.is_serving());
    }
}
