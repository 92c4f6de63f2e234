//! `strongroom operator …`, laid out as in Vault's command line.

pub mod generate_root;
pub mod recover;
