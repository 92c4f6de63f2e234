//! Calls into the cryptographic libraries, arranged so that their output has Vault's formats.

pub mod curve;
pub mod hash;
pub mod pair;
pub mod rsa;
pub mod signature;
pub mod symmetric;

use strongroom_core::backend::Error;

/// For a call that has no reason to fail. The library's own error is dropped, in case it should quote anything.
pub fn failed<E>(_: E) -> Error {
    Error::internal("a cryptographic operation failed")
}
