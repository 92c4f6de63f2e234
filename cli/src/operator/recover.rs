//! `strongroom operator raft recover`: a way out of a lost quorum.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use strongroom_common::flags::{Flag, Parsed};
use strongroom_server::config::Config;
use strongroom_server::{Recovered, recover};

use crate::{Command, Result, print};

pub const COMMAND: Command = Command {
    name: "operator raft recover",
    summary: "Make a new quorum of the nodes that survive",
    description: "Makes a stopped node the only member of its cluster, or one of those that -keep names.

  strongroom operator raft recover -config=/etc/strongroom/node.hcl

Use it only when a quorum is lost for good. Every other member is removed, and can come back
only with an empty data folder. Writes that reached none of the nodes kept are lost.
Make sure that the others stay down, and copy the data folder first.",
    flags: &[
        Flag::value("config", "PATH", "The node's configuration, as for `strongroom server`."),
        Flag::value("keep", "NODE_ID,...", "The survivors. Run the command with the same list on each of them."),
    ],
    run,
};

fn run(flags: &Parsed) -> Result<()> {
    let paths: Vec<PathBuf> = flags.values("config").map(PathBuf::from).collect();
    if paths.is_empty() {
        return Err("give the node's configuration with -config=PATH".into());
    }
    let config = Config::load("", &paths)?;
    let folder =
        config.data_folder().ok_or("this configuration has no storage \"raft\", so there is nothing to recover")?;
    must_own(folder)?;
    let listed = flags.values("keep").flat_map(|list| list.split(',')).map(str::trim);
    let keep: Vec<_> = listed.filter(|name| !name.is_empty()).map(String::from).collect();

    let spared = if keep.is_empty() { "this node".into() } else { keep.join(", ") };
    print(&format!("Removing every member but {spared} from the cluster in {}.\n", folder.display()));
    let recovered = tokio::runtime::Runtime::new()?.block_on(async { recover(folder, &keep) })?;
    print(&report(&recovered));
    Ok(())
}

/// The store makes new files as it opens, which the node might then be unable to use.
fn must_own(folder: &Path) -> Result<()> {
    match folder.join("FORMAT").metadata().map(|file| file.uid()) {
        Ok(owner) if owner != rustix::process::geteuid().as_raw() => {
            Err(format!("run this as the owner of {}, as with `sudo -u '#{owner}'`", folder.display()).into())
        }
        _ => Ok(()),
    }
}

fn report(Recovered { own, kept, removed, log_end: (term, index) }: &Recovered) -> String {
    let others: Vec<_> = kept.iter().filter(|name| *name != own).map(String::as_str).collect();
    let mut steps = match others.join(", ") {
        others if others.is_empty() => vec![format!("Start {own} and unseal it. It will lead alone.")],
        others => vec![
            format!(
                "Stop {others}, and run this command there with -keep={}, if that is not yet done.",
                kept.join(",")
            ),
            "Start and unseal the survivors, beginning with the one whose log ends last: by term, then by index."
                .into(),
        ],
    };
    let removed = if removed.is_empty() { "none".into() } else { removed.join(", ") };
    steps.push("Add nodes by joining them. A removed node needs its data folder emptied first.".into());
    let steps: String = (1..).zip(steps).map(|(number, step)| format!("  {number}. {step}\n")).collect();
    let kept = kept.join(", ");
    format!("\nMembers: {kept}\nRemoved: {removed}\nLog end: term {term}, index {index}\n\nNext:\n{steps}")
}
