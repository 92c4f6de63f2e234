//! Child processes that cannot outlive this one, even if it is killed.
//!
//! Only a process itself can ask the kernel for a signal at its parent's death, and doing so between `fork` and `exec`
//! takes unsafe code. So each child starts as `strongroom dev-child`, asks, and then becomes its program.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Signal, set_parent_process_death_signal};
use tokio::process::Command;

use crate::Result;

pub const SUBCOMMAND: &str = "dev-child";

/// Spawn it from the main thread: the kernel watches the thread that did, not its process.
pub fn command(program: impl AsRef<OsStr>) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(SUBCOMMAND).arg(std::process::id().to_string()).arg(program);
    // In a group of its own, it does not get the terminal's Ctrl-C, and so does not start to hand over leadership.
    command.stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"VAULT_")) {
        command.env_remove(name);
    }
    Ok(command)
}

pub fn run(arguments: &[OsString]) -> Result<()> {
    let [parent, program, rest @ ..] = arguments else { return Err("this command is for `strongroom dev`".into()) };
    set_parent_process_death_signal(Some(Signal::KILL))?;
    if *parent != *std::os::unix::process::parent_id().to_string() {
        return Err("`strongroom dev` has already ended".into());
    }
    let error = std::process::Command::new(program).args(rest).exec();
    Err(format!("cannot run {}: {error}", program.display()).into())
}
