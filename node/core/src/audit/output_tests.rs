use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixListener;

use super::*;
use crate::audit::Device;
use crate::config::AuditConfig;

fn start(kind: &str, options: &[(&str, &str)]) -> Output {
    let options = options.iter().chain(&[("write_timeout", "50ms")]).map(|&(name, value)| (name.into(), value.into()));
    let (device, _) = Device::new("a", kind, String::new(), options.collect(), false).unwrap();
    let places = Arc::new(ArcSwap::from_pointee(Places::new(&AuditConfig::default(), None)));
    Output::start(&Enabled::configured(device), Salt::new(b"").unwrap(), places).unwrap()
}

/// Of 64 KiB, so that a socket takes only a part at a time.
fn line(number: usize) -> String {
    format!("{number:07}").repeat(9362) + ".\n"
}

fn wait_until(is_so: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_device_that_is_down_keeps_a_bounded_queue_and_later_writes_it_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let output = start("socket", &[("socket_type", "unix"), ("address", socket.to_str().unwrap())]);
    let kept = QUEUE_BYTES >> 16;
    let offer = |number| {
        let (receipt, taken) = Receipt::new();
        assert!(output.offer(line(number).as_bytes().to_vec(), receipt));
        taken
    };
    let receipts: Vec<_> = (0..kept + 3).map(offer).collect();
    wait_until(|| output.report().is_blocked && output.report().problem.is_some());
    assert_eq!((output.report().queued_bytes, output.report().lost), (QUEUE_BYTES, 3));

    // The first connection ends in the middle of an entry, which the second gets whole.
    let listener = UnixListener::bind(&socket).unwrap();
    let accept = || BufReader::new(listener.accept().unwrap().0).lines().map(|text| text.unwrap() + "\n");
    assert_eq!(accept().next(), Some(line(0)));
    let mut lines = accept().peekable();
    let first: usize = lines.peek().unwrap()[..7].parse().unwrap();
    assert!((first..kept).all(|number| lines.next() == Some(line(number))));

    let taken: Vec<_> = receipts.into_iter().map(|taken| taken.blocking_recv().is_ok()).collect();
    assert_eq!(taken, [vec![true; kept], vec![false; 3]].concat());
    assert!(!output.report().is_blocked && output.report().queued_bytes == 0);
}

#[test]
fn a_line_that_no_datagram_holds_is_lost_and_blocks_nothing() {
    let collector = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let output = start("socket", &[("socket_type", "udp"), ("address", &collector.local_addr().unwrap().to_string())]);
    assert!(!output.offer(line(0).into(), Receipt::new().0));
    assert!(output.offer(b"a\n".into(), Receipt::new().0) && output.offer(b"bc\n".into(), Receipt::new().0));
    assert_eq!([(); 2].map(|()| collector.recv(&mut [0; 9]).unwrap()), [2, 3]);
    assert_eq!(output.report().lost, 1);
}
