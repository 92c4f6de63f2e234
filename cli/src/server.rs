//! `strongroom server`: one node.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use strongroom_common::flags::{Flag, Parsed};
use strongroom_common::logging::{self, Format, Level};
use strongroom_server::config::Config;
use strongroom_server::{Node, process};

use crate::dev::single::DevMode;
use crate::{Command, Result, print, version};

pub const COMMAND: Command = Command {
    name: "server",
    summary: "Run a node",
    description: "Runs a node from a Vault configuration file. It starts sealed.

  strongroom server -config=/etc/strongroom/node.hcl

With -dev it runs alone, in memory and unsealed, and forgets everything when it stops.

  strongroom server -dev -dev-root-token-id=root",
    flags: &[
        Flag::value("config", "PATH", "A file, or a folder of .hcl and .json files. May be repeated."),
        Flag::switch("verify-only", "Check the configuration and its TLS files, print the settings, and exit."),
        Flag::value("log-level", "LEVEL", "trace, debug, info, warn or error. Also VAULT_LOG_LEVEL."),
        Flag::value("log-format", "FORMAT", "standard or json. Also VAULT_LOG_FORMAT."),
        Flag::switch("recovery", "Recovery mode: serve only sys/raw, to a token made from the key shares."),
        Flag::switch("dev", "Development mode. Never use it for real secrets."),
        Flag::value("dev-listen-address", "HOST:PORT", "Default 127.0.0.1:8200. Also VAULT_DEV_LISTEN_ADDRESS."),
        Flag::value("dev-root-token-id", "TOKEN", "The root token. Also VAULT_DEV_ROOT_TOKEN_ID."),
        Flag::switch("dev-no-store-token", "Do not write the root token to ~/.vault-token."),
        Flag::switch("dev-kv-v1", "Development mode, with KV v1 at secret/ in place of v2."),
        Flag::switch("dev-no-kv", "Mount nothing at secret/."),
        Flag::switch("dev-tls", "Development mode, with TLS from a CA made for this run."),
        Flag::value("dev-tls-cert-dir", "PATH", "Where to leave the TLS files. Default: a temporary folder."),
        Flag::value("dev-tls-san", "NAME", "A further name or address for the certificate. May be repeated."),
    ],
    run,
};

/// What is still blocked after the node has stopped, such as a DNS look-up, is not worth waiting for.
const EXIT_GRACE: Duration = Duration::from_secs(1);

fn run(flags: &Parsed) -> Result<()> {
    let dev = DevMode::from_flags(flags)?;
    let paths: Vec<PathBuf> = flags.values("config").map(PathBuf::from).collect();
    if paths.is_empty() && dev.is_none() {
        return Err("give a configuration with -config=PATH, or use -dev".into());
    }
    let (level, format) = (parsed::<Level>(flags, "log-level")?, parsed::<Format>(flags, "log-format")?);
    let preset = dev.as_ref().map(DevMode::configuration).unwrap_or_default();
    let load = || {
        let mut config = Config::load(&preset, &paths)?;
        config.log_level = level.unwrap_or(config.log_level);
        config.log_format = format.unwrap_or(config.log_format);
        config.recovery_mode = flags.switch("recovery");
        Ok::<_, strongroom_server::Error>(config)
    };
    let config = load()?;
    if dev.is_some() && !config.is_in_memory() {
        return Err("development mode keeps its data in memory; remove the storage stanza, or -dev".into());
    }
    if dev.is_some() && config.has_auto_seal() {
        return Err("development mode unseals itself; remove the seal stanza or VAULT_SEAL_TYPE, or -dev".into());
    }
    if config.recovery_mode && config.is_in_memory() {
        return Err("recovery mode repairs a data folder, and this node keeps its data in memory".into());
    }

    // A setting that has no effect is reported whatever the level.
    logging::init(Level::Warn, config.log_format);
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    logging::set_level(config.log_level);
    if flags.switch("verify-only") {
        Node::verify(&config)?;
        print(&config.to_string());
        return Ok(());
    }

    process::protect(!config.disable_mlock)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(config.threads()).enable_all().build()?;
    let outcome = runtime.block_on(async {
        let node = Node::open(config).await?;
        let welcome = match &dev {
            Some(dev) => dev.set_up(&node).await?,
            None => String::new(),
        };
        announce(node.config());
        print(&welcome);
        node.serve(load).await;
        Ok(())
    });
    runtime.shutdown_timeout(EXIT_GRACE);
    outcome
}

pub fn parsed<T: FromStr<Err = &'static str>>(flags: &Parsed, name: &str) -> Result<Option<T>> {
    Ok(flags.value(name).map(str::parse).transpose().map_err(|problem| format!("the flag -{name} {problem}"))?)
}

/// With JSON logs there is no banner, since a collector usually takes both streams.
fn announce(config: &Config) {
    if config.log_format == Format::Standard {
        let settings = format!("{config}{:>20}: {}", "Version", version());
        print(&format!("==> Strongroom server configuration:\n\n{settings}\n\n==> Strongroom server started!\n\n"));
    }
    tracing::info!(api_addr = config.api_addr(), version = env!("CARGO_PKG_VERSION"), "started");
}
