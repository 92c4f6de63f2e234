//! Black-box tests of the real binaries. Each module takes one topic, and all stand on [`harness`].
#![cfg(test)]

pub mod harness;

mod autopilot;
mod bad_requests;
mod chaos;
mod clients;
mod configuration;
mod deploy;
mod dev;
mod durability;
mod exactly_once;
mod failover;
mod floating_ip;
mod freshness;
mod gateway;
mod gateway_process;
mod gateway_snapshots;
mod kv;
mod membership;
mod monitoring;
mod mounts;
mod policies;
mod proxy_protocol;
mod recovery;
mod seal;
mod secrecy;
mod snapshots;
mod steering;
mod strangers;
mod tokens;
