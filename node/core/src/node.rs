//! Interface (being implemented). Re-exported from the crate root: Core, StartError, and the modules config, http, backend.
//!
//! `Core::open(config: CoreConfig, engines: Vec<Box<dyn backend::Engine>>) -> Result<Arc<Core>, StartError>`
//!     inside a multi-thread tokio runtime; starts retry_join by itself. StartError is Display (locked folder, ...).
//! `core.handle(request: http::Request).await -> http::Response`   (self: &Arc<Core>; safe to drop on a timeout)
//! `core.begin_drain()`         health fails from now on; requests are still served or forwarded
//! `core.hand_over().await`     passes leadership on, if it leads (bounded in time)
//! `core.shutdown().await`      stops Raft, wipes keys, flushes
//! `core.node_id() -> &str`
//! Metrics: everything registered in prometheus's default registry is served by sys/metrics.
//! `config::{DEFAULT_SNAPSHOT_THRESHOLD, DEFAULT_TRAILING_LOGS, DEFAULT_CACHE_BYTES}` hold the defaults.
//! Dev mode's chosen root token: POST auth/token/create-orphan {"id": ..., "policies": ["root"]}, then revoke the first.
