//! A node without its listeners: the barrier and its seal, tokens, policies, mounts, and the pipeline that takes a
//! request through them.

mod autopilot;
pub mod backend;
mod barrier;
mod cluster;
pub mod config;
mod error;
pub mod http;
mod metrics;
mod mount;
mod node;
mod pipeline;
mod policy;
mod random;
mod recovery;
mod seal;
mod snapshot;
mod storage;
mod sweeper;
mod sys;
mod time;
mod token;
mod unsealed;
mod wiped;

pub use node::{Core, StartError};
pub use recovery::{Recovered, recover};
