//! Black-box tests of the real binaries. Each module takes one topic, and all stand on [`harness`].
#![cfg(test)]

pub mod harness;
