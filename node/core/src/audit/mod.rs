//! The audit log: an entry for each request and each response, which some device must take before the request goes on.
//!
//! Which devices there are is stored state, read in the request's transaction, together with the node's configuration.
//! Each node writes its own entries, through one [`Output`] for each device.

mod conceal;
mod content;
mod device;
mod entry;
mod link;
mod output;
mod outputs;
mod places;
mod routes;
mod subject;
mod table;
mod watch;

use std::sync::Arc;
use std::time::Instant;

pub use device::Device;
use entry::Entry;
use output::{Output, Receipt};
pub(crate) use outputs::Outputs;
pub(crate) use routes::routes;
use strongroom_common::headers::Unavailable;
pub(crate) use subject::Subject;
use table::{Table, Tables};
pub(crate) use watch::run;

use crate::Core;
use crate::error::{Error, Result};
use crate::http::{Request, Response};
use crate::metrics::{self, Audited};
use crate::storage::Transaction;
use crate::unsealed::Unsealed;

/// The devices of one request. They get its response even if they are disabled meanwhile.
pub(crate) struct Devices {
    outputs: Vec<Arc<Output>>,
    /// For the audited headers.
    shared: Option<Arc<Table>>,
}

impl Devices {
    pub fn load(_: &Core, node: &Unsealed, txn: &Transaction<'_>) -> Result<Option<Self>> {
        let tables = Tables::load(txn)?;
        let outputs = node.settings.audit.of(&tables, txn)?;
        Ok((!outputs.is_empty()).then_some(Self { outputs, shared: tables.shared }))
    }

    pub async fn log_request(&self, subject: &Subject, request: &Request) -> Result<()> {
        self.log(Audited::Request, subject, request, None).await
    }

    pub async fn log_response(&self, subject: &Subject, request: &Request, response: &Response) -> Result<()> {
        self.log(Audited::Response, subject, request, Some(response)).await
    }

    async fn log(&self, what: Audited, subject: &Subject, request: &Request, reply: Option<&Response>) -> Result<()> {
        let started = Instant::now();
        let outcome = async {
            // Entries of refused requests would only keep a slow device from ever catching up.
            if self.outputs.iter().all(|output| output.is_blocked(started)) {
                return Err(not_taken());
            }
            let (receipt, taken) = Receipt::new();
            self.offer(&Entry { subject, request, response: reply, shared: self.shared.as_deref() }, receipt)?;
            let patience = self.outputs.iter().map(|output| output.options.patience).max().unwrap_or_default();
            tokio::time::timeout(patience, taken).await.ok().and_then(Result::ok).ok_or_else(not_taken)
        };
        let outcome = outcome.await;
        metrics::count_audit(what, started.elapsed(), outcome.is_ok());
        outcome
    }

    fn offer(&self, entry: &Entry<'_>, receipt: Receipt) -> Result<()> {
        let mut fits_somewhere = false;
        entry.render(self.outputs.iter().map(|output| &**output), |output, line| {
            fits_somewhere |= output.offer(line, receipt.clone());
        })?;
        // No other node would do better, so the gateway is not told to try one.
        if fits_somewhere { Ok(()) } else { Err(Error::internal("the audit entry is too large for every device")) }
    }
}

fn not_taken() -> Error {
    Error::Unavailable(Unavailable::NotServing, "no audit device of this node takes entries".into())
}
