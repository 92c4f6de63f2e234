//! An open file or socket. Only a regular file and the standard streams can make a write wait.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::device::{Options, Target};
use super::places::Places;

const SYSTEM_LOG: &str = "/dev/log";

pub(super) enum Link {
    File(File),
    Standard(File),
    Stream(File),
    Datagrams(File),
    Discard,
}

impl Link {
    pub fn open(options: &Options, places: &Places) -> io::Result<Self> {
        Ok(match &options.target {
            Target::File { path, mode } => Self::File(places.open(path, *mode)?),
            Target::Stdout => Self::Standard(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Target::Stderr => Self::Standard(io::stderr().as_fd().try_clone_to_owned()?.into()),
            Target::Discard => Self::Discard,
            Target::Tcp(address) => Self::Stream(dial(address, |peer| tcp(peer, options.patience))?),
            Target::Udp(address) => Self::Datagrams(dial(address, udp)?),
            Target::UnixStream(path) => Self::unix_stream(&places.resolve(path)?)?,
            Target::UnixDatagram(path) => Self::unix_datagrams(&places.resolve(path)?)?,
            Target::Syslog { socket, .. } => {
                let socket = socket.as_ref().map_or(Ok(SYSTEM_LOG.into()), |socket| places.resolve(socket))?;
                match Self::unix_datagrams(&socket) {
                    Err(error) if Errno::from_io_error(&error) == Some(Errno::PROTOTYPE) => Self::unix_stream(&socket)?,
                    link => link?,
                }
            }
            Target::Unusable(problem) => return Err(io::Error::other(problem.clone())),
        })
    }

    fn unix_stream(path: &Path) -> io::Result<Self> {
        Ok(Self::Stream(unwaiting(UnixStream::connect(path)?)?))
    }

    fn unix_datagrams(path: &Path) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.connect(path)?;
        Ok(Self::Datagrams(unwaiting(socket)?))
    }

    /// A write to a deleted file, or the first to a closed connection, would succeed and be lost.
    pub fn is_dead(&self) -> bool {
        match self {
            Self::File(file) => !file.metadata().is_ok_and(|found| found.nlink() > 0),
            Self::Stream(socket) => match (&*socket).read(&mut [0; 256]) {
                Ok(received) => received == 0,
                Err(error) => !is_delay(&error),
            },
            _ => false,
        }
    }

    /// Returns how many bytes were taken, which is none if there is no room now.
    pub fn write(&self, lines: &[IoSlice<'_>]) -> io::Result<usize> {
        let written = match self {
            Self::File(file) | Self::Standard(file) | Self::Stream(file) => (&*file).write_vectored(lines),
            Self::Datagrams(socket) => lines.first().map_or(Ok(0), |line| (&*socket).write(line)),
            Self::Discard => Ok(lines.iter().map(|line| line.len()).sum()),
        };
        written.or_else(|error| if is_delay(&error) { Ok(0) } else { Err(error) })
    }

    pub fn write_one(&self, mut line: &[u8], patience: Duration) -> io::Result<()> {
        let started = Instant::now();
        loop {
            line = &line[self.write(&[IoSlice::new(line)])?..];
            if line.is_empty() {
                return Ok(());
            }
            if started.elapsed() > patience {
                return Err(io::ErrorKind::TimedOut.into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn is_delay(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn dial(address: &str, connect: impl Fn(SocketAddr) -> io::Result<File>) -> io::Result<File> {
    let nowhere = Err(io::Error::other("the name has no address"));
    address.to_socket_addrs()?.fold(nowhere, |outcome, peer| outcome.or_else(|_| connect(peer)))
}

fn tcp(peer: SocketAddr, patience: Duration) -> io::Result<File> {
    let socket = TcpStream::connect_timeout(&peer, patience)?;
    socket.set_nodelay(true)?;
    unwaiting(socket)
}

fn udp(peer: SocketAddr) -> io::Result<File> {
    let own: SocketAddr = match peer {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    let socket = UdpSocket::bind(own)?;
    socket.connect(peer)?;
    unwaiting(socket)
}

fn unwaiting(socket: impl Into<OwnedFd>) -> io::Result<File> {
    let socket = socket.into();
    rustix::io::ioctl_fionbio(&socket, true)?;
    Ok(socket.into())
}
