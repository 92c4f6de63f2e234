//! The `strongroom` command.

mod dev;
mod server;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use strongroom_common::flags::{self, Flag, Parsed};
use strongroom_common::{health, tls};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Every failure here ends as a sentence for the operator, so none needs a type of its own.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

struct Command {
    name: &'static str,
    summary: &'static str,
    description: &'static str,
    flags: &'static [Flag],
    run: fn(&Parsed) -> Result<()>,
}

const COMMANDS: [Command; 3] = [server::COMMAND, dev::cluster::COMMAND, VERSION];

const VERSION: Command = Command {
    name: "version",
    summary: "Print the version",
    description: "Prints Strongroom's version, and the version of Vault whose API it follows.",
    flags: &[],
    run: |_| {
        print(&format!("{}\n", version()));
        Ok(())
    },
};

fn main() -> ExitCode {
    tls::install_provider();
    match run(std::env::args_os().skip(1).collect()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "Error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Vec<OsString>) -> Result<()> {
    let Some((first, rest)) = arguments.split_first() else {
        return Err(format!("no command was given\n\n{}", overview()).into());
    };
    match (&*first.to_string_lossy(), rest) {
        ("help" | "-h" | "-help" | "--help", []) => print(&overview()),
        ("help" | "-h" | "-help" | "--help", [name, ..]) => print(&find(&name.to_string_lossy())?.help()),
        ("-v" | "-version" | "--version", _) => VERSION.start(rest)?,
        (dev::child::SUBCOMMAND, _) => dev::child::run(rest)?,
        (name, _) => find(name)?.start(rest)?,
    }
    Ok(())
}

fn find(name: &str) -> Result<Command> {
    // A flag that comes before the command may carry a token.
    let shown = name.split('=').next().unwrap_or_default();
    let found = COMMANDS.into_iter().find(|command| command.name == name);
    found.ok_or_else(|| format!("unknown command {shown:?}\n\n{}", overview()).into())
}

impl Command {
    fn start(&self, arguments: &[OsString]) -> Result<()> {
        let problem = match flags::parse(self.flags, arguments) {
            Ok(parsed) if parsed.arguments.is_empty() => return (self.run)(&parsed),
            Ok(_) => "this command takes only flags".to_owned(),
            Err(flags::Error::Help) => {
                print(&self.help());
                return Ok(());
            }
            Err(error) => error.to_string(),
        };
        Err(format!("{problem}; see `strongroom {} -help`", self.name).into())
    }

    fn help(&self) -> String {
        let Self { name, description, .. } = self;
        match self.flags {
            [] => format!("Usage: strongroom {name}\n\n{description}\n"),
            flags => format!("Usage: strongroom {name} [flags]\n\n{description}\n\nFlags:\n{}", flags::help(flags)),
        }
    }
}

fn overview() -> String {
    let rows = COMMANDS.map(|Command { name, summary, .. }| format!("  {name:9}{summary}\n")).concat();
    format!("Usage: strongroom <command> [flags]\n\n{rows}\n`strongroom <command> -help` lists a command's flags.\n")
}

fn version() -> String {
    format!("Strongroom v{} (Vault API {})", env!("CARGO_PKG_VERSION"), health::VAULT_VERSION)
}

/// In one write, and without the panic that `println!` has for a reader that went away.
fn print(text: &str) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}
