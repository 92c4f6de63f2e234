//! `strongroom operator …`, laid out as in Vault's command line.

pub mod recover;
