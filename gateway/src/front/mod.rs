//! The side that faces clients: listeners, connections, and handing both over to a newer process.

mod connection;
mod http1;
mod http2;
mod idle;
mod listeners;
pub mod upgrade;

pub use listeners::Listeners;
