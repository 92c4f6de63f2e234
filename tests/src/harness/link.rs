//! A TCP relay that holds or delays what passes through it, without losing or reordering any of it.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

const CHUNK: usize = 64 << 10;
const CHUNKS_IN_FLIGHT: usize = 4096;

#[derive(Clone, Copy, Default)]
struct Shape {
    held: bool,
    delay: Duration,
    /// Whose bytes are delayed: with `None`, all that travel towards the target.
    sender: Option<IpAddr>,
}

/// Keeps a copy of the traffic, once it is `Some`.
type Tap = Arc<Mutex<Option<Vec<u8>>>>;

pub struct Link {
    pub address: SocketAddr,
    tap: Tap,
    shape: watch::Sender<Shape>,
    relay: AbortHandle,
}

impl Link {
    /// Listens on a free port of `ip`, and relays to `target` for as long as the test's runtime is driven.
    pub async fn open(ip: IpAddr, target: SocketAddr) -> Self {
        let listener = TcpListener::bind((ip, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let (shape, shapes) = watch::channel(Shape::default());
        let tap = Tap::default();
        let taps = tap.clone();
        let relay = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((near, peer)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(near, peer.ip(), target, shapes.clone(), taps.clone()));
            }
        });
        Self { address, tap, shape, relay: relay.abort_handle() }
    }

    /// Lets nothing reach the target until [`release`](Self::release). Its own bytes still pass.
    pub fn hold(&self) {
        self.shape.send_replace(Shape { held: true, ..Shape::default() });
    }

    /// Delays all that travels towards the target.
    pub fn delay(&self, delay: Duration) {
        self.shape.send_replace(Shape { held: false, delay, sender: None });
    }

    /// Delays all that the host `sender` sends, whichever end of the connection it is.
    pub fn delay_from(&self, sender: IpAddr, delay: Duration) {
        self.shape.send_replace(Shape { held: false, delay, sender: Some(sender) });
    }

    pub fn start_recording(&self) {
        *self.tap.lock().unwrap() = Some(Vec::new());
    }

    /// What has passed in either direction since [`start_recording`](Self::start_recording).
    pub fn recording(&self) -> Vec<u8> {
        self.tap.lock().unwrap().clone().expect("nothing was recorded")
    }

    pub fn release(&self) {
        self.shape.send_replace(Shape::default());
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.relay.abort();
    }
}

#[derive(Clone, Copy)]
struct Direction {
    sender: IpAddr,
    to_target: bool,
}

impl Shape {
    fn delay_of(self, direction: Direction) -> Duration {
        let applies = self.sender.map_or(direction.to_target, |sender| sender == direction.sender);
        if applies { self.delay } else { Duration::ZERO }
    }
}

async fn relay(near: TcpStream, peer: IpAddr, target: SocketAddr, shapes: watch::Receiver<Shape>, tap: Tap) {
    let (forth, back) =
        (Direction { sender: peer, to_target: true }, Direction { sender: target.ip(), to_target: false });
    // A real handshake would have cost one round trip.
    let shape = *shapes.borrow();
    sleep(shape.delay_of(forth) + shape.delay_of(back)).await;
    let Ok(far) = TcpStream::connect(target).await else { return };
    let [(near_in, near_out), (far_in, far_out)] = [near, far].map(|stream| {
        let _ = stream.set_nodelay(true);
        stream.into_split()
    });
    tokio::join!(carry(near_in, far_out, forth, shapes.clone(), &tap), carry(far_in, near_out, back, shapes, &tap));
}

/// Reads ahead of the writes, so that a delay adds latency and leaves the bandwidth alone.
async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    way: Direction,
    mut shapes: watch::Receiver<Shape>,
    tap: &Tap,
) {
    let (queue, mut queued) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let delays = shapes.clone();
    let read = async move {
        let mut buffer = vec![0; CHUNK];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            if let Some(recording) = &mut *tap.lock().unwrap() {
                recording.extend(&buffer[..length]);
            }
            let due = Instant::now() + delays.borrow().delay_of(way);
            if queue.send((due, buffer[..length].to_vec())).await.is_err() {
                break;
            }
        }
    };
    let write = async move {
        while let Some((due, bytes)) = queued.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let open = shapes.wait_for(|shape| !(shape.held && way.to_target)).await.is_ok();
            if !open || to.write_all(&bytes).await.is_err() {
                break;
            }
        }
    };
    tokio::join!(read, write);
}
