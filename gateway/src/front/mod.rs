//! The side that faces clients: listeners, connections, and handing both over to a newer process.

mod connection;
mod http1;
mod http2;
mod idle;
mod listeners;
mod proxy_protocol;
pub mod upgrade;

pub use listeners::Listeners;
pub use proxy_protocol::ProxyProtocol;
