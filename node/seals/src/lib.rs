//! The providers of automatic unsealing. Making one touches no file, network or HSM: whatever is missing is reported
//! by the call that needs it, so a node starts, says why it is sealed, and tries again.

pub mod awskms;
mod envelope;
pub mod pkcs11;
mod reply;
mod secret;
pub mod static_key;
pub mod transit;

pub use secret::Secret;
