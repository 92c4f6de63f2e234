//! Two gateways behind one address, with real keepalived and the files in `deploy/keepalived` as they are.

use std::fs;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::harness::*;

const FLOATING: &str = "192.0.2.10";
const URL: &str = "https://192.0.2.10:8200";
const NODES: &str = "192.0.2.21-192.0.2.23";
/// Ample for a loaded machine. On a quiet one the address leaves a dead gateway within 3 s.
const GENEROUS: Duration = Duration::from_secs(30);
/// Longer than a check, `preempt_delay` and three adverts take together.
const LONG_ENOUGH_TO_MOVE: Duration = Duration::from_secs(9);

fn address(last: usize) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, u8::try_from(last).unwrap()).into()
}

/// One network, on which the nodes and the clients share a namespace and each gateway has its own.
struct Site {
    hosts: Vec<GatewayHost>,
    cluster: Cluster,
}

struct GatewayHost {
    name: String,
    gateway: Process,
    keepalived: Process,
    namespace: Namespace,
}

impl Site {
    async fn start(own: &Namespace) -> Self {
        let addresses = "for last in 100 101 102 21 22 23; do ip address add 192.0.2.$last/24 dev lan; done";
        // A bridge without an Ethernet address of its own would borrow a port's.
        own.shell(&format!("ip link add name lan address 02:00:00:00:00:01 up type bridge; {addresses}")).await;
        let hosts = (21..24).map(|last| Host { ip: address(last), launcher: vec![] }).collect();
        let mut cluster = Cluster::of(3).tls().links().on_hosts(address(100), hosts).prepare().await;
        let (authority, scratch) = (cluster.authority.as_ref().unwrap(), &cluster.scratch);
        for node in &cluster.nodes {
            authority.issue_for(scratch, &node.id, &[&node.api.ip().to_string(), &address(100).to_string()]);
        }
        authority.issue_for(scratch, "gateway", &[FLOATING]);
        install(scratch);
        cluster.start().await;

        let mut site = Self { hosts: Vec::new(), cluster };
        for number in 0..2 {
            site.add_host(own, number).await;
        }
        site.settled().await;
        site
    }

    async fn add_host(&mut self, own: &Namespace, number: usize) {
        let (namespace, name, ip) = (Namespace::create().await, format!("host{number}"), address(11 + number));
        own.shell(&format!(
            "ip link add {name} up master lan type veth peer name eth0 netns {}
             ip rule add from {} table {table}; ip route add {FLOATING} via {ip} table {table}",
            namespace.pid(),
            address(101 + number),
            table = 101 + number,
        ))
        .await;
        let chain = "add table ip test; add chain ip test cuts { type filter hook output priority 0; }";
        namespace.shell(&format!("ip address add {ip}/24 dev eth0; ip link set eth0 up; nft '{chain}'")).await;
        let scratch = &self.cluster.scratch;
        let gateway = start_gateway(&namespace, scratch, &name);
        let keepalived = ["keepalived", "--dont-fork", "--log-console", "--no-syslog"];
        let keepalived = spawn(&namespace, scratch, &format!("{name}-keepalived"), &keepalived);
        self.hosts.push(GatewayHost { name, gateway, keepalived, namespace });
    }

    fn restart_gateway(&mut self, host: usize) {
        let host = &mut self.hosts[host];
        host.gateway = start_gateway(&host.namespace, &self.cluster.scratch, &host.name);
    }

    /// Waits until both gateways serve, with one holding the address and one ready to. Returns them in that order.
    async fn settled(&self) -> (usize, usize) {
        eventually("a master and a backup", async || {
            let states = [self.hosts[0].state(), self.hosts[1].state()];
            match states.each_ref().map(String::as_str) {
                _ if !self.hosts.iter().all(GatewayHost::is_seen_to_serve) => Err(states),
                ["MASTER", "BACKUP"] => Ok((0, 1)),
                ["BACKUP", "MASTER"] => Ok((1, 0)),
                _ => Err(states),
            }
        })
        .await
    }

    fn takeovers(&self) -> usize {
        self.hosts.iter().map(|host| host.keepalived.log().matches("Entering MASTER").count()).sum()
    }

    fn client(&self, adjust: impl FnOnce(reqwest::ClientBuilder) -> reqwest::ClientBuilder) -> Client {
        Client::custom(URL, self.cluster.authority.as_ref(), adjust).with_token(&self.cluster.root_token)
    }

    /// Reaches the address on this host, whatever ARP says.
    fn client_of(&self, host: usize) -> Client {
        self.client(|builder| builder.local_address(address(101 + host)))
    }

    /// Writes, lets `fault` strike the active host, and reads on new connections until one succeeds.
    async fn fail_over(&self, what: &str, fault: impl AsyncFnOnce(&GatewayHost)) -> usize {
        let (active, backup) = self.settled().await;
        let client = self.client(|new| new.pool_max_idle_per_host(0).connect_timeout(Duration::from_millis(200)));
        let write = async || client.try_call("POST", "secret/data/last", json!({"data": {"value": what}})).await;
        eventually("a write", write).await.ok();

        let struck = Instant::now();
        fault(&self.hosts[active]).await;
        eventually("the backup to take over", async || when(self.hosts[backup].state(), |state| state == "MASTER"))
            .await;
        let read = eventually("a read", async || client.try_call("GET", "secret/data/last", Value::Null).await).await;
        let took = struck.elapsed();
        println!("after {what}, a new connection succeeded in {took:.2?}");
        assert_eq!(read.data()["data"]["value"], what);
        assert!(took < GENEROUS);
        active
    }
}

impl GatewayHost {
    fn state(&self) -> String {
        let log = self.keepalived.log();
        assert!(self.keepalived.is_running(), "keepalived has ended:\n{log}");
        log.rsplit_once("Entering ").and_then(|(_, rest)| rest.split(' ').next()).unwrap_or_default().into()
    }

    fn is_seen_to_serve(&self) -> bool {
        let log = self.keepalived.log();
        log.rsplit_once("VRRP_Script(gateway_serves) ").is_some_and(|(_, rest)| rest.starts_with("succeeded"))
    }

    async fn drop_packets(&self, matching: &str) {
        self.namespace.shell(&format!("nft add rule ip test cuts {matching} drop")).await;
    }

    async fn lose_the_nodes(&self) {
        self.drop_packets(&format!("ip daddr {NODES}")).await;
        // The relays, whose addresses the nodes advertise.
        self.drop_packets(&format!("ip daddr {} tcp sport != 8200", address(100))).await;
    }

    async fn heal(&self) {
        self.namespace.shell("nft flush chain ip test cuts").await;
    }
}

/// Lays out what the gateways' hosts have in `/etc`.
fn install(scratch: &Scratch) {
    let shipped = |name| fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/keepalived").join(name));
    scratch.write("etc/keepalived/keepalived.conf", shipped("keepalived.conf").unwrap());
    scratch.write("etc/strongroom/gateway.hcl", shipped("gateway.hcl").unwrap());
    for name in ["tls/ca.pem", "tls/gateway.pem", "tls/gateway.key"] {
        scratch.write(&format!("etc/strongroom/{name}"), fs::read(scratch.join(name)).unwrap());
    }
    scratch.write("etc/passwd", "root:x:0:0::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n");
}

fn start_gateway(namespace: &Namespace, scratch: &Scratch, host: &str) -> Process {
    let gateway = binary("strongroom-gateway").display().to_string();
    spawn(namespace, scratch, &format!("{host}-gateway"), &[&gateway, "-config=/etc/strongroom/gateway.hcl"])
}

/// Runs a program with the host's network, and with an `/etc` and a `/run` that the machine does not see.
fn spawn(namespace: &Namespace, scratch: &Scratch, log: &str, program: &[&str]) -> Process {
    let launcher = namespace.launcher();
    let script = r#"mount -n --bind "$0" /etc; mount -n -t tmpfs tmpfs /run; exec "$@""#;
    let mut command = command(&launcher[0]);
    command.args(&launcher[1..]).args(["unshare", "--mount", "sh", "-ec", script]).arg(scratch.join("etc"));
    command.args(program);
    Process::spawn(command, scratch.join(&format!("{log}.log")))
}

/// keepalived sets the groups of each check, which the user namespace that `make test` gives other users forbids.
fn on_site(test: impl AsyncFnOnce(Site, &Namespace) + Send) {
    if fs::read_to_string("/proc/self/setgroups").unwrap().trim() == "deny" {
        // Unlike `eprintln`, this is shown for a test that passes.
        return writeln!(io::stderr(), "SKIPPED a test of the floating address: keepalived needs root").unwrap();
    }
    in_own_network(async |own| test(Site::start(own).await, own).await);
}

#[test]
fn the_address_leaves_a_gateway_that_dies_stops_or_freezes() {
    on_site(async |mut site, own| {
        let killed = site.fail_over("kill -9", async |host| host.gateway.signal(Signal::KILL)).await;
        site.restart_gateway(killed);
        assert_eq!(site.settled().await.1, killed);
        let stopped = site.fail_over("SIGTERM", async |host| host.gateway.signal(Signal::TERM)).await;
        site.restart_gateway(stopped);
        let frozen = site.fail_over("SIGSTOP", async |host| host.gateway.signal(Signal::STOP)).await;
        site.hosts[frozen].gateway.signal(Signal::CONT);
        let unplug = async |host: &GatewayHost| own.shell(&format!("ip link set {} nomaster", host.name)).await;
        site.fail_over("the loss of the host", unplug).await;
    });
}

#[test]
fn the_address_stays_through_an_outage_but_leaves_a_gateway_that_alone_is_cut_off() {
    on_site(async |site, _| {
        let (active, backup) = site.settled().await;
        let (takeovers, client) = (site.takeovers(), site.client(|builder| builder.pool_max_idle_per_host(0)));
        let [active_host, backup_host] = [active, backup].map(|host| &site.hosts[host]);

        // The worst order: the active gateway is the first to lose the cluster, and the last to have it back.
        active_host.lose_the_nodes().await;
        sleep(Duration::from_secs(2)).await;
        backup_host.lose_the_nodes().await;
        sleep(LONG_ENOUGH_TO_MOVE).await;
        assert!(!active_host.is_seen_to_serve() && !backup_host.is_seen_to_serve());
        client.get("sys/health").await.expect(503);
        backup_host.heal().await;
        sleep(Duration::from_secs(1)).await;
        active_host.heal().await;
        assert_eq!((site.settled().await, site.takeovers()), ((active, backup), takeovers));

        site.fail_over("the loss of the nodes", GatewayHost::lose_the_nodes).await;
        active_host.heal().await;
        site.settled().await;
        sleep(LONG_ENOUGH_TO_MOVE).await;
        assert_eq!((site.settled().await, site.takeovers()), ((backup, active), takeovers + 1));
    });
}

/// Any move of the address, there or back, leaves more time between a write and a read than this does.
#[test]
fn each_gateway_sees_the_others_writes_even_while_both_hold_the_address() {
    on_site(async |site, _| {
        let (_, backup) = site.settled().await;
        for host in &site.hosts {
            host.drop_packets("ip protocol 112").await;
        }
        eventually("two masters", async || when(site.hosts[backup].state(), |state| state == "MASTER")).await;

        let clients = [site.client_of(0), site.client_of(1)];
        let (_, standbys) = site.cluster.roles().await;
        site.cluster.nodes[standbys[0]].link().delay(Duration::from_millis(40));
        for round in 0..30 {
            let (writer, reader) = (&clients[round % 2], &clients[1 - round % 2]);
            writer.write_secret("turn", &round.to_string()).await.ok();
            let reads = tokio::join!(reader.read_secret("turn"), reader.read_secret("turn"));
            assert_eq!(reads, (round.to_string(), round.to_string()));
        }
        for host in &site.hosts {
            host.heal().await;
        }
        site.settled().await;
    });
}

#[test]
fn a_gateway_starts_before_its_addresses_arrive() {
    in_own_network(async |own| {
        let mut cluster = Cluster::of(1).in_memory().gateway().start().await;
        let addresses = [("192.0.2.10", "192.0.2.10:8200"), ("2001:db8::10 nodad", "[2001:db8::10]:8200")];
        let gateway = cluster.gateway_mut();
        for (_, address) in addresses {
            gateway.config += &format!("listener \"tcp\" {{\n address = {address:?}\n tls_disable = true\n}}\n");
        }
        gateway.launch().await;
        gateway.process().wait_for_log("read_consistency").await;
        for (ip, address) in addresses {
            own.shell(&format!("ip address add dev lo {ip}")).await;
            Client::new(&format!("http://{address}"), None).wait_for_status("sys/health", 200).await;
        }
    });
}
