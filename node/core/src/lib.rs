//! A node without its listeners: the barrier and its seal, tokens, policies, mounts, and the pipeline that takes a
//! request through them.

mod agenda;
mod audit;
mod autopilot;
pub mod backend;
mod backlog;
mod barrier;
mod ceremony;
mod cluster;
pub mod config;
mod cubbyhole;
mod error;
pub mod http;
mod identity;
pub mod kms;
mod lease;
mod lockout;
mod metrics;
mod mount;
mod namespace;
mod node;
mod password;
mod pipeline;
mod policy;
mod quota;
mod random;
mod raw;
mod recovery;
mod recovery_mode;
mod seal;
mod settings;
mod snapshot;
mod storage;
mod sweeper;
mod sys;
mod time;
mod token;
mod unsealed;
mod wiped;
mod wrapping;

pub use node::{Core, StartError};
pub use recovery::{Recovered, recover};
