//! Unguessable values, from a generator that the operating system seeds.

use rand::distr::{Alphanumeric, SampleString};

pub fn uuid() -> uuid::Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}

pub fn base62(length: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), length)
}

/// Eight hex digits, to tell apart things that need not be secret.
pub(crate) fn suffix() -> String {
    format!("{:08x}", rand::random::<u32>())
}
