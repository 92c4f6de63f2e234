//! Loopback ports that no other test, in this run or another, is given.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::sync::Mutex;

/// Below the ephemeral range, so that no outgoing connection takes a port while its owner restarts.
const PORTS: Range<u16> = 10_000..20_000;
const BLOCK: u16 = 100;

/// A run owns a block of ports for as long as it listens on the block's first one.
struct Blocks {
    claims: Vec<TcpListener>,
    unused: Range<u16>,
}

static BLOCKS: Mutex<Blocks> = Mutex::new(Blocks { claims: Vec::new(), unused: 0..0 });

pub fn free_port() -> u16 {
    let mut blocks = BLOCKS.lock().unwrap();
    loop {
        if let Some(port) = blocks.unused.find(|&port| is_free(port)) {
            return port;
        }
        let claim = |first| Some((first, TcpListener::bind((Ipv4Addr::LOCALHOST, first)).ok()?));
        let (first, claim) = PORTS.step_by(BLOCK.into()).find_map(claim).expect("every block of ports is taken");
        blocks.claims.push(claim);
        blocks.unused = first + 1..first + BLOCK;
    }
}

/// Binds without listening: a child that inherits such a socket on its way to `exec` does not block the port.
fn is_free(port: u16) -> bool {
    let probe = tokio::net::TcpSocket::new_v4().unwrap();
    probe.set_reuseaddr(true).unwrap();
    probe.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
}
