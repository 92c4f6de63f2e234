//! The `strongroom` command.

mod dev;
mod operator;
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
    /// One word or several. Commands that begin with the same words form a group.
    name: &'static str,
    summary: &'static str,
    description: &'static str,
    flags: &'static [Flag],
    run: fn(&Parsed) -> Result<()>,
}

const COMMANDS: [Command; 5] =
    [server::COMMAND, dev::cluster::COMMAND, operator::generate_root::COMMAND, operator::recover::COMMAND, VERSION];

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
    // With huge pages, each thread's few kilobytes of heap would make megabytes resident.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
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
    match arguments.first().and_then(|first| first.to_str()) {
        Some("-v" | "-version" | "--version") => VERSION.start(&arguments[1..]),
        Some(dev::child::SUBCOMMAND) => dev::child::run(&arguments[1..]),
        _ => dispatch(&arguments),
    }
}

/// Follows the words down through the groups until they name a command.
fn dispatch(arguments: &[OsString]) -> Result<()> {
    let (mut group, mut wants_help) = (String::new(), false);
    for (place, word) in arguments.iter().map(|word| word.to_string_lossy()).enumerate() {
        if matches!(&*word, "help" | "-h" | "-help" | "--help") {
            wants_help = true;
            continue;
        }
        let name = format!("{group}{word}");
        if let Some(command) = COMMANDS.iter().find(|command| command.name == name) {
            return if wants_help { command.start(&["-help".into()]) } else { command.start(&arguments[place + 1..]) };
        }
        if !COMMANDS.iter().any(|command| command.name.starts_with(&format!("{name} "))) {
            // A flag that comes before the command may carry a token.
            let shown = name.split('=').next().unwrap_or_default();
            return Err(format!("unknown command {shown:?}\n\n{}", overview(&group)).into());
        }
        group = name + " ";
    }
    if !wants_help {
        return Err(format!("no command was given\n\n{}", overview(&group)).into());
    }
    print(&overview(&group));
    Ok(())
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

/// `group` is empty, or ends in a space.
fn overview(group: &str) -> String {
    let members = COMMANDS.iter().filter_map(|command| Some((command.name.strip_prefix(group)?, command.summary)));
    let width = members.clone().map(|(name, _)| name.len()).max().unwrap_or(0);
    let rows: String = members.map(|(name, summary)| format!("  {name:width$}  {summary}\n")).collect();
    let usage = format!("strongroom {group}<command>");
    format!("Usage: {usage} [flags]\n\n{rows}\n`{usage} -help` lists a command's flags.\n")
}

fn version() -> String {
    format!("Strongroom v{} (Vault API {})", env!("CARGO_PKG_VERSION"), health::VAULT_VERSION)
}

/// In one write, and without the panic that `println!` has for a reader that went away.
fn print(text: &str) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}
