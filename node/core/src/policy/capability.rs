//! What a request does to a path, and what a rule lets it do.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

use crate::backend::Operation;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Create,
    Read,
    Update,
    Patch,
    Delete,
    List,
    Scan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Capabilities(u16);

impl Action {
    pub(super) fn operation(self) -> Operation {
        match self {
            Self::Create | Self::Update => Operation::Write,
            Self::Read => Operation::Read,
            Self::Patch => Operation::Patch,
            Self::Delete => Operation::Delete,
            Self::List => Operation::List,
            Self::Scan => Operation::Scan,
        }
    }

    pub(super) fn needs(self) -> Capabilities {
        match self {
            Self::Create => Capabilities::CREATE,
            Self::Read => Capabilities::READ,
            Self::Update => Capabilities::UPDATE,
            Self::Patch => Capabilities::PATCH,
            Self::Delete => Capabilities::DELETE,
            Self::List => Capabilities::LIST,
            Self::Scan => Capabilities::SCAN,
        }
    }
}

impl Capabilities {
    pub const NONE: Self = Self(0);
    pub const DENY: Self = Self(1);
    pub const SUDO: Self = Self(1 << 1);
    const CREATE: Self = Self(1 << 2);
    const READ: Self = Self(1 << 3);
    const UPDATE: Self = Self(1 << 4);
    const PATCH: Self = Self(1 << 5);
    const DELETE: Self = Self(1 << 6);
    const LIST: Self = Self(1 << 7);
    const SCAN: Self = Self(1 << 8);

    /// In the order of replies. No route asks for `recover` or `subscribe`, but Vault's policies may grant them.
    const NAMES: [(&str, Self); 11] = [
        ("create", Self::CREATE),
        ("delete", Self::DELETE),
        ("deny", Self::DENY),
        ("list", Self::LIST),
        ("patch", Self::PATCH),
        ("read", Self::READ),
        ("recover", Self(1 << 9)),
        ("scan", Self::SCAN),
        ("subscribe", Self(1 << 10)),
        ("sudo", Self::SUDO),
        ("update", Self::UPDATE),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|(known, _)| *known == name).map(|(_, capability)| capability)
    }

    /// What the old `policy = "…"` stands for.
    pub fn of_level(level: &str) -> Option<Self> {
        let read = Self::READ | Self::LIST;
        let write = read | Self::CREATE | Self::UPDATE | Self::DELETE;
        match level {
            "deny" => Some(Self::DENY),
            "read" => Some(read),
            "write" => Some(write),
            "sudo" => Some(write | Self::SUDO),
            _ => None,
        }
    }

    /// What rules with one pattern grant together.
    pub fn granted_by(rules: impl IntoIterator<Item = Self>) -> Self {
        let all = rules.into_iter().fold(Self::NONE, Self::bitor);
        if all.contains(Self::DENY) { Self::NONE } else { all }
    }

    /// As replies show what is granted.
    pub fn shown(self) -> Vec<&'static str> {
        if self == Self::NONE { Self::DENY } else { self }.names().collect()
    }

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().filter(move |(_, capability)| self.contains(*capability)).map(|(name, _)| name)
    }
}

impl BitOr for Capabilities {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
