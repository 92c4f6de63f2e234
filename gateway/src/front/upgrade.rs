//! Hands the listening sockets from a running gateway to a new one, over a Unix socket.
//!
//! The old process sends [`OFFER`] with the sockets, and goes on serving until the new one answers [`ACCEPTED`]: a
//! new process that fails changes nothing. The connection then stays open until the old process exits, which is how
//! the new one knows that it is alone.
//!
//! pingora's own handover is not used: any local user may write to its socket, and its old process exits even if no
//! new one came.

use std::fs::{self, Permissions};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

pub const MOST_SOCKETS: usize = 64;
const OFFER: &[u8] = b"strongroom-gateway upgrade v1\n";
const ACCEPTED: u8 = b'!';
const OFFER_TIMEOUT: Duration = Duration::from_secs(10);

/// Where a running gateway waits for its successor.
pub struct UpgradeSocket {
    listener: UnixListener,
    /// Where it is bound now. Until it is published, that is beside its final place.
    bound_at: Option<PathBuf>,
}

/// The other gateway process of an upgrade.
pub struct Peer(UnixStream);

impl UpgradeSocket {
    /// `replacing` says that the socket now at `path` is a predecessor's.
    pub async fn bind(path: &Path, replacing: bool) -> io::Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
            return Err(io::Error::other("something other than a socket is there"));
        }
        if !replacing && UnixStream::connect(path).await.is_ok() {
            return Err(io::Error::other("another gateway is using it; to take over from that one, pass -upgrade"));
        }
        let unpublished = path.with_added_extension(std::process::id().to_string());
        let socket = Self { listener: UnixListener::bind(&unpublished)?, bound_at: Some(unpublished.clone()) };
        fs::set_permissions(&unpublished, Permissions::from_mode(0o600))?;
        Ok(socket)
    }

    pub fn publish(&mut self, path: &Path) -> io::Result<()> {
        self.bound_at.as_ref().map_or(Ok(()), |unpublished| fs::rename(unpublished, path))?;
        self.bound_at = Some(path.to_owned());
        Ok(())
    }

    pub async fn successor(&self) -> io::Result<Peer> {
        Peer::trusted(self.listener.accept().await?.0)
    }

    /// Closes the socket but leaves its path, which is the successor's now.
    pub fn hand_over(mut self) {
        self.bound_at = None;
    }
}

impl Drop for UpgradeSocket {
    fn drop(&mut self) {
        if let Some(path) = &self.bound_at {
            let _ = fs::remove_file(path);
        }
    }
}

impl Peer {
    /// Asks the gateway at `path` for its listening sockets.
    pub async fn predecessor(path: &Path) -> io::Result<(Self, Vec<OwnedFd>)> {
        let peer = Self::trusted(UnixStream::connect(path).await?)?;
        let sockets = timeout(OFFER_TIMEOUT, peer.0.async_io(Interest::READABLE, || peer.receive_offer())).await??;
        Ok((peer, sockets))
    }

    /// Returns once the successor is serving on `sockets`, or has given up.
    pub async fn offer(&mut self, sockets: Vec<OwnedFd>) -> io::Result<()> {
        self.0.async_io(Interest::WRITABLE, || self.send_offer(&sockets)).await?;
        drop(sockets);
        match self.0.read_u8().await {
            Ok(ACCEPTED) => Ok(()),
            _ => Err(io::Error::other("the new process did not take over")),
        }
    }

    pub async fn accept_offer(&mut self) {
        // If the predecessor has gone meanwhile, there is nobody left to tell.
        let _ = self.0.write_u8(ACCEPTED).await;
    }

    pub async fn exited(mut self) {
        while self.0.read_u8().await.is_ok() {}
    }

    /// Whoever holds the sockets can read clients' secrets.
    fn trusted(stream: UnixStream) -> io::Result<Self> {
        if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("the other process belongs to another user"));
        }
        Ok(Self(stream))
    }

    fn send_offer(&self, sockets: &[OwnedFd]) -> io::Result<usize> {
        let sockets: Vec<_> = sockets.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_SOCKETS))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !control.push(SendAncillaryMessage::ScmRights(&sockets)) {
            return Err(io::Error::other("there are too many listeners to hand over"));
        }
        Ok(sendmsg(&self.0, &[IoSlice::new(OFFER)], &mut control, SendFlags::empty())?)
    }

    fn receive_offer(&self) -> io::Result<Vec<OwnedFd>> {
        let mut text = [0; OFFER.len()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_SOCKETS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&self.0, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::empty())?;
        if text != OFFER {
            return Err(io::Error::other("the running gateway refused, or speaks another version of the handover"));
        }
        let sockets = control.drain().filter_map(|message| match message {
            RecvAncillaryMessage::ScmRights(sockets) => Some(sockets),
            _ => None,
        });
        Ok(sockets.flatten().collect())
    }
}
