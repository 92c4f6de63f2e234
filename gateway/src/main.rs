//! `strongroom-gateway`: one address for a cluster, behind which losing a node is invisible.

mod cluster;
mod coalesce;
mod config;
mod front;
mod metrics;
mod process;
mod proxy;
mod quota;
mod state;
#[cfg(test)]
mod testing;
mod workers;

use std::path::PathBuf;
use std::process::ExitCode;

use rustix::process::{DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit};
use strongroom_common::flags::{self, Flag};
use strongroom_common::{logging, tls};

use crate::config::Config;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FLAGS: &[Flag] = &[
    Flag::value("config", "FILE", "The configuration, in HCL or JSON."),
    Flag::switch("upgrade", "Take over the listeners of the gateway that is running, through its upgrade_socket."),
    Flag::switch("verify-only", "Check the configuration and its TLS files, and exit."),
    Flag::switch("version", "Print the version."),
];

/// Only ever shown to the operator.
type Failure = Box<dyn std::error::Error + Send + Sync>;

fn main() -> ExitCode {
    // With huge pages, each thread's few kilobytes of heap would make megabytes resident.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("strongroom-gateway: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Failure> {
    let flags = match flags::parse(FLAGS, std::env::args_os().skip(1)) {
        Err(flags::Error::Help) => {
            print!("Usage: strongroom-gateway -config=FILE\n\n{}", flags::help(FLAGS));
            return Ok(());
        }
        parsed => parsed?,
    };
    if flags.switch("version") {
        println!("strongroom-gateway {}", env!("CARGO_PKG_VERSION"));
        return Ok(());
    }
    let ([file], []) = (&flags.values("config").collect::<Vec<_>>()[..], &flags.arguments[..]) else {
        return Err("give one -config=FILE, and no argument; see -help".into());
    };
    let file = PathBuf::from(file);

    tls::install_provider();
    let config = Config::load(&file)?;
    if flags.switch("verify-only") {
        logging::init(logging::Level::Warn, config.log_format);
        config.log_warnings();
        println!("{} is valid", file.display());
        return Ok(());
    }
    logging::init(config.log_level, config.log_format);
    config.log_warnings();
    if config.uses_tls() {
        // The first use of the random generator seeds it, slowly enough to make a node or a client wait.
        tls::provider().secure_random.fill(&mut [0]).map_err(|_| "the system gives no random numbers")?;
    }
    // Memory holds tokens and secrets. A dump that is piped to a collector ignores the limit.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    // The usual soft limit of 1024 files is far below max_connections.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(process::run(file, config, flags.switch("upgrade")));
    // A name lookup that hangs must not delay the exit.
    runtime.shutdown_background();
    outcome
}
