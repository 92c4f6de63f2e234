//! `strongroom dev` and `strongroom server -dev`, each in a network of its own, where port 8200 is free.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use rustix::process::kill_process_group;

use crate::harness::*;

const ADDRESS: &str = "http://127.0.0.1:8200";

/// Starts it as a shell would, in a process group of its own, with a folder of its own for temporary files.
fn start(scratch: &Scratch, arguments: &[&str]) -> Process {
    fs::create_dir_all(scratch.join("tmp")).unwrap();
    let mut dev = command(binary("strongroom"));
    dev.args(arguments).env("TMPDIR", scratch.join("tmp")).env("HOME", scratch.path()).process_group(0);
    Process::spawn(dev, scratch.join("dev.log"))
}

/// The living Strongroom processes in this thread's network namespace, whoever their parent is by now.
fn strongroom_processes() -> Vec<PathBuf> {
    let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
    let is_ours = |process: &PathBuf| {
        fs::read_link(process.join("ns/net")).is_ok_and(|network| network == own)
            && fs::read_to_string(process.join("cmdline")).is_ok_and(|line| {
                ["strongroom", "strongroom-gateway"]
                    .contains(&line.split('\0').next().unwrap().rsplit('/').next().unwrap())
            })
    };
    let is_process = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().parse::<u32>().is_ok();
    fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path()).filter(is_process).filter(is_ours).collect()
}

#[test]
fn dev_runs_a_cluster_whose_curl_line_works_and_ctrl_c_leaves_nothing() {
    in_own_network(async |_| {
        let scratch = Scratch::create();
        let mut dev = start(&scratch, &["dev"]);
        let printed = dev.wait_for_log("curl ").await;
        assert!(printed.contains(ADDRESS), "{printed}");
        assert_eq!(strongroom_processes().len(), 5, "itself, three nodes and the gateway");

        let line = printed.lines().find_map(|line| line.find("curl ").map(|start| &line[start..])).unwrap();
        let mut shell = command("sh");
        shell.args(["-c", line]);
        let answer: Value = serde_json::from_str(&run(shell).await.ok()).unwrap();
        assert!(answer["data"].is_object(), "{answer}");

        let token = line.split_once("X-Vault-Token:").unwrap().1.trim_start().split(['"', '\'', ' ']).next().unwrap();
        let root = Client::new(ADDRESS, None).with_token(token);
        root.write_secret("app", "a").await.ok();
        assert_eq!(root.read_secret("app").await, "a");
        let members = root.get("sys/storage/raft/configuration").await.data();
        assert_eq!(members["config"]["servers"].as_array().unwrap().len(), 3);

        kill_process_group(dev.pid(), Signal::INT).unwrap();
        assert!(dev.wait().await.success());
        assert_eq!(strongroom_processes(), [] as [PathBuf; 0]);
        assert_eq!(fs::read_dir(scratch.join("tmp")).unwrap().count(), 0, "its data was left behind");
    });
}

#[test]
fn dev_leaves_no_process_however_and_whenever_it_ends() {
    in_own_network(async |_| {
        for (signal, when_ready) in [(Signal::TERM, true), (Signal::KILL, true), (Signal::INT, false)] {
            let scratch = Scratch::create();
            let mut dev = start(&scratch, &["dev"]);
            if when_ready {
                dev.wait_for_log("curl ").await;
            }
            eventually("a child", async || when(strongroom_processes(), |running| running.len() > 1)).await;
            dev.signal(signal);
            dev.wait().await;
            eventually("its children to end", async || when(strongroom_processes(), Vec::is_empty)).await;
        }
    });
}

#[test]
fn dev_names_a_taken_port_and_leaves_no_process() {
    in_own_network(async |_| {
        let (scratch, _taken) = (Scratch::create(), std::net::TcpListener::bind("127.0.0.1:8200").unwrap());
        let mut dev = start(&scratch, &["dev"]);
        assert!(!dev.wait().await.success());
        assert!(dev.log().contains("127.0.0.1:8200"), "{}", dev.log());
        assert_eq!(strongroom_processes(), [] as [PathBuf; 0]);
    });
}

#[test]
fn server_dev_is_one_unsealed_node_with_the_chosen_root_token() {
    in_own_network(async |_| {
        let scratch = Scratch::create();
        let mut dev = start(&scratch, &["server", "-dev", "-dev-root-token-id=chosen"]);
        let printed = dev.wait_for_log("Root Token: chosen").await;
        assert!(printed.contains("Unseal Key: "), "{printed}");
        let root = Client::new(ADDRESS, None).with_token("chosen");
        root.write_secret("app", "a").await.ok();
        assert_eq!(root.get("sys/seal-status").await.ok()["storage_type"], "inmem");
        dev.signal(Signal::INT);
        assert!(dev.wait().await.success());
    });
}
