//! Child processes that cannot outlive their test.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};

use super::{PATIENCE, eventually, when};

pub fn checkout() -> PathBuf {
    let tests = env::var_os("CARGO_MANIFEST_DIR").unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    Path::new(&tests).parent().unwrap().to_owned()
}

/// The path of `strongroom` or `strongroom-gateway`: in `STRONGROOM_BIN`, or else in this profile's target folder.
pub fn binary(name: &str) -> PathBuf {
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    let built = Path::new(&target).join(if cfg!(debug_assertions) { "debug" } else { "release" });
    let path = checkout().join(env::var_os("STRONGROOM_BIN").map_or(built, PathBuf::from)).join(name);
    assert!(path.is_file(), "{} is missing: run `cargo build --workspace` or set STRONGROOM_BIN", path.display());
    path
}

/// The path of OpenBao's command line, which is fetched on first use.
pub fn bao() -> &'static Path {
    static BAO: LazyLock<PathBuf> = LazyLock::new(|| fetched("scripts/fetch-bao"));
    &BAO
}

/// Runs a script that fetches a tool, and returns the path that it prints.
pub fn fetched(script: &str) -> PathBuf {
    let output = Command::new(checkout().join(script)).output().unwrap();
    assert!(output.status.success(), "{script} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// The text of a file in the checkout.
pub fn shipped(path: &str) -> String {
    fs::read_to_string(checkout().join(path)).unwrap()
}

/// A command that the kernel kills when the thread that starts it ends, even if the tests themselves are killed.
/// It inherits only `PATH`, so the developer's own Vault settings and proxies cannot reach it.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "--"]).arg(program).stdin(Stdio::null());
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    command.env_clear().env("PATH", path).env("RUST_BACKTRACE", "1");
    command
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{self:#?}");
        self.stdout
    }

    /// Asserts a deliberate failure, not a crash, whose message has all of `words`.
    #[track_caller]
    pub fn refused(&self, words: &[&str]) {
        let said = format!("{}{}", self.stdout, self.stderr);
        assert!(self.status.code().is_some_and(|code| code != 0) && !said.contains("panicked"), "{self:#?}");
        for word in words {
            assert!(said.contains(word), "{word:?} is missing from {said:?}");
        }
    }
}

/// Runs a command to its end.
pub async fn run(command: Command) -> Finished {
    let shown = format!("{command:?}");
    let output = tokio::process::Command::from(command).kill_on_drop(true).output();
    let output =
        tokio::time::timeout(PATIENCE, output).await.unwrap_or_else(|_| panic!("{shown} never ended")).unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Finished { status: output.status, stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// A process in the background, killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Both output streams are appended to `log`.
    pub fn spawn(mut command: Command, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")), log }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        assert!(self.is_running(), "the process behind {} has ended", self.log.display());
        kill_process(self.pid(), signal).unwrap();
    }

    /// Leaves an ended child unreaped, so that its ID cannot pass to a stranger.
    pub fn is_running(&self) -> bool {
        use rustix::process::{WaitId, WaitIdOptions as Options, waitid};
        matches!(waitid(WaitId::Pid(self.pid()), Options::EXITED | Options::NOHANG | Options::NOWAIT), Ok(None))
    }

    pub async fn wait(&mut self) -> ExitStatus {
        eventually("the process to end", async || self.child.try_wait().unwrap().ok_or("it still runs")).await
    }

    /// A figure in kB from the kernel's status page for the process, such as `VmData`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(self.proc_folder().join("status")).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
        size.unwrap().trim().parse::<u64>().unwrap() << 10
    }

    pub fn proc_folder(&self) -> PathBuf {
        format!("/proc/{}", self.child.id()).into()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    /// Returns the whole log, once it has `text`.
    pub async fn wait_for_log(&self, text: &str) -> String {
        eventually(&format!("{text:?} in the log"), async || when(self.log(), |log| log.contains(text))).await
    }

    /// Waits until the process accepts connections.
    pub async fn wait_for_port(&self, address: std::net::SocketAddr) {
        eventually(&format!("a listener on {address}"), async || {
            assert!(self.is_running(), "the process ended at its start:\n{}", self.log());
            tokio::net::TcpStream::connect(address).await
        })
        .await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process has already been reaped.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
