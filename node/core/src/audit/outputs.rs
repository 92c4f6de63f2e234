//! This node's side of auditing: what its configuration says, and the outputs that run.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::output::Output;
use super::places::Places;
use super::table::{Enabled, Tables};
use crate::Core;
use crate::config::AuditConfig;
use crate::error::{Error, Result};
use crate::storage::Transaction;

const LONGEST_FLUSH: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Outputs(Arc<Inner>);

struct Inner {
    data_folder: Option<PathBuf>,
    configured: ArcSwap<Configured>,
    places: Arc<ArcSwap<Places>>,
    running: ArcSwap<Vec<Arc<Output>>>,
    /// Held while `running` is replaced, so that no device gets two threads.
    is_open: Mutex<bool>,
}

#[derive(Default)]
pub(super) struct Configured {
    pub devices: Vec<Enabled>,
    pub refuses_api: bool,
}

/// Of all the node's devices.
#[derive(Default)]
pub(crate) struct Census {
    pub working: usize,
    pub blocked: usize,
    pub queued_bytes: usize,
}

impl Outputs {
    pub fn new(config: AuditConfig, data_folder: Option<&Path>) -> Self {
        let outputs = Self(Arc::new(Inner {
            data_folder: data_folder.map(Path::to_owned),
            configured: ArcSwap::default(),
            places: Arc::new(ArcSwap::from_pointee(Places::new(&config, data_folder))),
            running: ArcSwap::default(),
            is_open: Mutex::default(),
        }));
        outputs.configure(config);
        outputs
    }

    fn configure(&self, config: AuditConfig) {
        self.0.places.store(Arc::new(Places::new(&config, self.0.data_folder.as_deref())));
        let earlier = self.configured();
        // One that has not changed keeps its output, and so its queue.
        let enable = |device| match earlier.devices.iter().find(|earlier| earlier.device == device) {
            Some(unchanged) => unchanged.clone(),
            None => Enabled::configured(device),
        };
        let devices = config.devices.into_iter().map(enable).collect();
        self.0.configured.store(Arc::new(Configured { devices, refuses_api: config.refuses_api }));
    }

    /// Whether there are devices, and none of them takes entries.
    pub fn are_all_blocked(&self) -> bool {
        let (running, now) = (self.0.running.load(), Instant::now());
        !running.is_empty() && running.iter().all(|output| output.is_blocked(now))
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for report in self.0.running.load().iter().map(|output| output.report()) {
            *(if report.is_blocked { &mut census.blocked } else { &mut census.working }) += 1;
            census.queued_bytes += report.queued_bytes;
        }
        census
    }

    pub(super) fn configured(&self) -> Arc<Configured> {
        self.0.configured.load_full()
    }

    pub(super) fn places(&self) -> Arc<Places> {
        self.0.places.load_full()
    }

    /// The outputs of every device that a transaction sees. Those that do not run yet are started.
    pub(super) fn of(&self, tables: &Tables, txn: &Transaction<'_>) -> Result<Vec<Arc<Output>>> {
        let configured = self.0.configured.load();
        let output = |enabled| self.find(enabled).map_or_else(|| self.start(enabled, txn), Ok);
        tables.with(&configured.devices).map(output).collect()
    }

    /// The others end once the requests that use them have.
    pub(super) fn keep_only(&self, wanted: &[Arc<Output>]) {
        let mut is_open = self.0.is_open.lock();
        *is_open = true;
        self.0.running.store(Arc::new(wanted.to_vec()));
    }

    /// An output that a request in flight starts after this ends with that request.
    pub(super) fn close(&self) {
        let mut is_open = self.0.is_open.lock();
        *is_open = false;
        self.0.running.store(Arc::default());
    }

    fn find(&self, enabled: &Enabled) -> Option<Arc<Output>> {
        self.0.running.load().iter().find(|output| output.serial == enabled.serial).cloned()
    }

    fn start(&self, enabled: &Enabled, txn: &Transaction<'_>) -> Result<Arc<Output>> {
        let is_open = self.0.is_open.lock();
        if let Some(output) = self.find(enabled) {
            return Ok(output);
        }
        let started = Output::start(enabled, enabled.salt(txn)?, self.0.places.clone());
        let output = Arc::new(started.map_err(|cause| Error::Internal(format!("cannot start a thread: {cause}")))?);
        if *is_open {
            self.0.running.store(Arc::new(self.0.running.load().iter().chain([&output]).cloned().collect()));
        }
        Ok(output)
    }
}

impl Core {
    pub fn configure_audit(&self, config: AuditConfig) {
        self.settings.audit.configure(config);
    }

    pub fn reopen_audit_devices(&self) {
        self.settings.audit.0.running.load().iter().for_each(|output| output.reopen());
    }

    /// A request waits for the quickest device alone, so the others get a moment before the process ends.
    pub async fn flush_audit_devices(&self) {
        let started = Instant::now();
        while let unwritten_bytes @ 1.. = self.settings.audit.census().queued_bytes {
            if started.elapsed() > LONGEST_FLUSH {
                return tracing::error!(unwritten_bytes, "the node stops with audit entries unwritten");
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
