//! A node without its listeners: the barrier and its seal, tokens, policies, mounts, and the pipeline that takes a
//! request through them.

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
mod seal;
mod storage;
mod sweeper;
mod sys;
mod time;
mod token;
mod unsealed;
mod wiped;

pub use node::{Core, StartError};
