//! Typed, encrypted, cached access to the replicated store.

mod cache;
pub(crate) mod keys;
mod scoped;
mod transaction;

pub(crate) use cache::Cache;
pub use scoped::Storage;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub(crate) use transaction::Transaction;
use zeroize::Zeroizing;

use crate::error::{Error, Result};

/// Anything that can be stored. Records are MessagePack with named fields, so a later release reads them as long as
/// names are kept and new fields have a default.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Record for T {}

pub(crate) fn encode(record: &impl Serialize) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = crate::wiped::Wiped::default();
    rmp_serde::encode::write_named(&mut bytes, record).map_err(Error::internal)?;
    Ok(bytes.0)
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    // The decoder's own message could quote the record.
    rmp_serde::from_slice(bytes)
        .map_err(|_| Error::Internal(format!("cannot decode a record as {}", std::any::type_name::<T>())))
}
