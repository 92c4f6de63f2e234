//! Network namespaces without names, which vanish with the test that made them.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::{panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Process, command, eventually, run, when};

pub struct Namespace {
    /// Keeps the namespace alive.
    holder: Process,
}

impl Namespace {
    /// The namespace has only loopback, and that is up.
    pub async fn create() -> Self {
        let mut hold = command("unshare");
        hold.args(["--net", "sleep", "infinity"]);
        let namespace = Self { holder: Process::spawn(hold, "/dev/null".into()) };
        let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
        eventually("a new network namespace", async || {
            assert!(namespace.holder.is_running(), "cannot make a network namespace: run as root, or through make");
            when(fs::read_link(namespace.path()), |theirs| theirs.as_ref().is_ok_and(|theirs| *theirs != own))
        })
        .await
        .unwrap();
        namespace.shell("ip link set lo up").await;
        namespace
    }

    /// What `ip link ... netns` knows it by.
    pub fn pid(&self) -> i32 {
        self.holder.pid().as_raw_pid()
    }

    fn path(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.pid()).into()
    }

    /// A command that runs its arguments inside.
    pub fn launcher(&self) -> Vec<String> {
        vec!["nsenter".into(), format!("--net={}", self.path().display())]
    }

    pub async fn shell(&self, script: &str) {
        let launcher = self.launcher();
        let mut shell = command(&launcher[0]);
        shell.args(&launcher[1..]).args(["sh", "-ec", script]);
        run(shell).await.ok();
    }
}

/// Runs a test, and all that it starts, in a namespace where every port is free and from which nothing leaves.
pub fn in_own_network(test: impl AsyncFnOnce(&Namespace) + Send) {
    // Namespaces belong to threads, and this one never has to find its way back.
    let inside = || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let namespace = Namespace::create().await;
            let handle = File::open(namespace.path()).unwrap();
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            test(&namespace).await;
        });
    };
    thread::scope(|scope| scope.spawn(inside).join().unwrap_or_else(|panic| panic::resume_unwind(panic)));
}
