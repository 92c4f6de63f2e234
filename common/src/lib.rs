//! What the gateway, the nodes and the command line agree on. No keys and no storage live here.

pub mod headers;
pub mod health;
pub mod index;
pub mod request_id;
pub mod token;
