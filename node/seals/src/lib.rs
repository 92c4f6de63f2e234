//! The providers of automatic unsealing. Making one touches no file, network or HSM: whatever is missing is reported
//! by the call that needs it, so a node starts, says why it is sealed, and tries again.

mod envelope;
mod secret;
pub mod static_key;
pub mod transit;
mod web;

pub use secret::Secret;
