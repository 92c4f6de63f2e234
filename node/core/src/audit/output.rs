//! One device on this node: a bounded queue, and a thread that empties it, so that a write that hangs holds up no other.
//!
//! An entry stays queued until it has been written. Trying the oldest again is therefore also how a device is found
//! to work again, with no need for new requests.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::conceal::Salt;
use super::device::{Options, Target};
use super::link::Link;
use super::places::Places;
use super::table::Enabled;
use crate::metrics;

const QUEUE_BYTES: usize = 32 << 20;
/// The most that one `writev` takes.
const BATCH: usize = 1024;
/// How often an idle device is looked at, and a failed one tried again.
const RETRY: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_micros(200);
/// A connection that takes nothing for this long is made anew. A new one's buffers take entries whether or not anybody
/// reads them, so doing it sooner would pass a stuck peer off as working.
const STUCK_CONNECTION: Duration = Duration::from_secs(60);
/// How long a device that has been disabled gets for what is still queued.
const LAST_CHANCE: Duration = Duration::from_secs(5);

/// The first device to write an entry says so with this.
#[derive(Clone)]
pub(super) struct Receipt(Arc<Mutex<Option<oneshot::Sender<()>>>>);

/// Dropping it ends the thread.
pub(super) struct Output {
    pub serial: u64,
    pub path: String,
    pub options: Options,
    pub salt: Salt,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    has_work: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Those that the thread has not picked up yet.
    entries: VecDeque<Queued>,
    /// Of all that are not written yet.
    bytes: usize,
    /// When the oldest of those came, or when the device first failed, whichever was earlier.
    behind_since: Option<Instant>,
    problem: Option<String>,
    lost: u64,
    must_reopen: bool,
    closed: Option<Instant>,
}

struct Queued {
    line: Vec<u8>,
    /// The memory that it is charged for.
    bytes: usize,
    since: Instant,
    receipt: Receipt,
}

/// How a device is doing.
pub(super) struct Report {
    pub is_blocked: bool,
    pub queued_bytes: usize,
    /// The last failure, unless it has written since.
    pub problem: Option<String>,
    pub lost: u64,
}

impl Receipt {
    pub fn new() -> (Self, oneshot::Receiver<()>) {
        let (sender, receiver) = oneshot::channel();
        (Self(Arc::new(Mutex::new(Some(sender)))), receiver)
    }

    fn sign(self) {
        // The request may have given up.
        let _ = self.0.lock().take().map(|sender| sender.send(()));
    }
}

impl Output {
    pub fn start(enabled: &Enabled, salt: Salt, places: Arc<ArcSwap<Places>>) -> io::Result<Self> {
        let (shared, options, path) = (Arc::<Shared>::default(), enabled.device.options(), &enabled.device.path);
        let writer = Writer {
            shared: shared.clone(),
            path: path.clone(),
            options: options.clone(),
            places,
            link: None,
            entries: VecDeque::new(),
            offset: 0,
            failing_since: None,
            last_progress: Instant::now(),
        };
        std::thread::Builder::new().name("audit".into()).spawn(|| writer.run())?;
        Ok(Self { serial: enabled.serial, path: path.clone(), options, salt, shared })
    }

    /// Returns whether the line is one that this device could ever take. If the queue is full, it is lost even so.
    pub fn offer(&self, line: Vec<u8>, receipt: Receipt) -> bool {
        let (fits, bytes, now) = (line.len() <= self.options.target.longest_line(), line.capacity(), Instant::now());
        let mut queue = self.shared.queue.lock();
        // One entry of any size is let in, or a large one could never be written.
        if !fits || queue.bytes >= QUEUE_BYTES {
            queue.lost += 1;
            metrics::count_lost_audit_entries(1);
            return fits;
        }
        queue.bytes += bytes;
        queue.behind_since.get_or_insert(now);
        queue.entries.push_back(Queued { line, bytes, since: now, receipt });
        drop(queue);
        self.shared.has_work.notify_one();
        true
    }

    pub fn is_blocked(&self, now: Instant) -> bool {
        self.shared.queue.lock().behind_since.is_some_and(|since| now - since >= self.options.patience)
    }

    pub fn report(&self) -> Report {
        let is_blocked = self.is_blocked(Instant::now());
        let queue = self.shared.queue.lock();
        Report { is_blocked, queued_bytes: queue.bytes, problem: queue.problem.clone(), lost: queue.lost }
    }

    /// Entries from now on go to the file that has the path by then.
    pub fn reopen(&self) {
        self.shared.queue.lock().must_reopen = true;
        self.shared.has_work.notify_one();
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = Some(Instant::now());
        self.shared.has_work.notify_one();
    }
}

struct Writer {
    shared: Arc<Shared>,
    path: String,
    options: Options,
    places: Arc<ArcSwap<Places>>,
    link: Option<Link>,
    entries: VecDeque<Queued>,
    /// How much of the first entry the link has taken.
    offset: usize,
    failing_since: Option<Instant>,
    last_progress: Instant,
}

impl Writer {
    fn run(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let had_failed = self.failing_since.is_some();
            let outcome = self.write();
            self.account(&outcome);
            pause = match outcome {
                Ok(0) if !self.entries.is_empty() => {
                    std::thread::sleep(pause);
                    RETRY.min(pause * 2)
                }
                // A connection that has merely grown old is replaced at once.
                Err(_) if had_failed => {
                    std::thread::sleep(RETRY);
                    FIRST_PAUSE
                }
                _ => FIRST_PAUSE,
            };
            if !self.fetch() {
                break;
            }
        }
        if !self.entries.is_empty() {
            metrics::count_lost_audit_entries(self.entries.len() as u64);
            let lost = self.entries.len();
            tracing::error!(device = self.path, lost, "an audit device was closed with entries unwritten");
        }
    }

    /// Picks up new entries, and waits a while if there is nothing to do. Returns whether to go on.
    fn fetch(&mut self) -> bool {
        let mut queue = self.shared.queue.lock();
        if self.entries.is_empty() && queue.entries.is_empty() && !queue.must_reopen && queue.closed.is_none() {
            self.shared.has_work.wait_for(&mut queue, RETRY);
        }
        self.entries.append(&mut queue.entries);
        let must_reopen = self.offset == 0 && std::mem::take(&mut queue.must_reopen);
        let closed = queue.closed;
        drop(queue);
        if must_reopen && matches!(self.link, Some(Link::File(_))) {
            // The old one is closed last, so that the reader of a pipe sees no end. A failure shows at the next write.
            self.link = Link::open(&self.options, &self.places.load_full()).ok();
        }
        closed.is_none_or(|closed| !self.entries.is_empty() && closed.elapsed() < LAST_CHANCE)
    }

    fn write(&mut self) -> io::Result<usize> {
        let is_stuck = |link: &Link| matches!(link, Link::Stream(_)) && self.last_progress.elapsed() > STUCK_CONNECTION;
        let link = match self.link.take().filter(|link| !link.is_dead() && !is_stuck(link)) {
            Some(link) => link,
            None => {
                self.begin_entry_again();
                Link::open(&self.options, &self.places.load_full())?
            }
        };
        let mut lines: Vec<_> = self.entries.iter().take(BATCH).map(|entry| IoSlice::new(&entry.line)).collect();
        let written = match lines.first_mut() {
            Some(first) => {
                first.advance(self.offset);
                link.write(&lines)?
            }
            None => 0,
        };
        if written > 0 || lines.is_empty() {
            self.last_progress = Instant::now();
        }
        self.link = Some(link);
        Ok(written)
    }

    fn begin_entry_again(&mut self) {
        self.last_progress = Instant::now();
        // A file keeps the part that was written, which must not run into the whole entry.
        let is_torn = std::mem::take(&mut self.offset) > 0 && matches!(self.options.target, Target::File { .. });
        if let Some(entry) = self.entries.front_mut().filter(|entry| is_torn && !entry.line.starts_with(b"\n")) {
            entry.line.insert(0, b'\n');
        }
    }

    fn account(&mut self, outcome: &io::Result<usize>) {
        self.offset += outcome.as_ref().unwrap_or(&0);
        self.failing_since = outcome.is_err().then(|| self.failing_since.unwrap_or_else(Instant::now));
        let (mut done, mut freed) = (0, 0);
        while let Some(entry) = self.entries.get(done).filter(|entry| entry.line.len() <= self.offset) {
            self.offset -= entry.line.len();
            freed += entry.bytes;
            done += 1;
        }
        let mut queue = self.shared.queue.lock();
        queue.bytes -= freed;
        let oldest = self.entries.get(done).or(queue.entries.front()).map(|entry| entry.since);
        queue.behind_since = oldest.into_iter().chain(self.failing_since).min();
        queue.problem = outcome.as_ref().err().map(ToString::to_string);
        drop(queue);
        self.entries.drain(..done).for_each(|entry| entry.receipt.sign());
    }
}

#[cfg(test)]
#[path = "output_tests.rs"]
mod tests;
