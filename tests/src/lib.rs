//! Black-box tests of the real binaries. Each module takes one topic, and all stand on [`harness`].
#![cfg(test)]

pub mod harness;

mod bad_requests;
mod chaos;
mod clients;
mod configuration;
mod dev;
mod durability;
mod exactly_once;
mod failover;
mod freshness;
mod gateway;
mod gateway_process;
mod kv;
mod membership;
mod mounts;
mod policies;
mod seal;
mod secrecy;
mod steering;
mod tokens;
