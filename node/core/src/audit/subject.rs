//! What the pipeline has learnt of a request by the time that it is audited.

use std::sync::Arc;

use uuid::Uuid;

use crate::error::Error;
use crate::mount::Mount;
use crate::namespace::Namespace;
use crate::token::Caller;

pub(crate) struct Subject {
    /// Also the reply's `request_id`.
    pub id: Uuid,
    pub operation: &'static str,
    /// Within the namespace.
    pub path: String,
    pub namespace: Arc<Namespace>,
    pub mount: Option<Arc<Mount>>,
    pub caller: Option<Caller>,
    /// Why it will not reach a handler.
    pub refusal: Option<Error>,
}
