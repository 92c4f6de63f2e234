//! A network namespace for each node and one for the clients, joined by a router whose nftables drop packets.

use std::net::{IpAddr, Ipv4Addr};

use crate::harness::*;

const ROUTER: &str = "10.77.0.254";
/// Where the clients and the gateway are.
pub const CLIENTS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 0, 100));

pub fn address_of(node: usize) -> IpAddr {
    Ipv4Addr::new(10, 77, 0, u8::try_from(node + 1).unwrap()).into()
}

pub struct Network {
    router: Namespace,
    nodes: Vec<Namespace>,
}

impl Network {
    pub async fn build(clients: &Namespace, size: usize) -> Self {
        let mut network = Self { router: Namespace::create().await, nodes: Vec::new() };
        let chain = "nft 'add table ip chaos; add chain ip chaos cuts { type filter hook forward priority 0; }'";
        network.router.shell(&format!("echo 1 > /proc/sys/net/ipv4/ip_forward; {chain}")).await;
        network.attach(clients, CLIENTS).await;
        for node in 0..size {
            let namespace = Namespace::create().await;
            network.attach(&namespace, address_of(node)).await;
            network.nodes.push(namespace);
        }
        network
    }

    async fn attach(&self, host: &Namespace, ip: IpAddr) {
        let (pid, device) = (host.pid(), format!("to{}", host.pid()));
        let pair = format!("ip link add {device} type veth peer name eth0 netns {pid}");
        let up = |device: &str, own: &str, peer: &str| {
            format!("ip address add {own} peer {peer} dev {device}; ip link set {device} up")
        };
        self.router.shell(&format!("{pair}; {}", up(&device, ROUTER, &ip.to_string()))).await;
        host.shell(&format!("{}; ip route add default via {ROUTER}", up("eth0", &ip.to_string(), ROUTER))).await;
    }

    pub fn hosts(&self) -> Vec<Host> {
        self.nodes.iter().enumerate().map(|(node, ns)| Host { ip: address_of(node), launcher: ns.launcher() }).collect()
    }

    async fn drop_matching(&self, matches: &[String]) {
        let rules: Vec<_> = matches.iter().map(|rule| format!("add rule ip chaos cuts {rule} drop")).collect();
        self.router.shell(&format!("nft '{}'", rules.join("; "))).await;
    }

    /// Nothing reaches these nodes or leaves them.
    pub async fn black_hole(&self, nodes: &[usize]) {
        self.drop_matching(&["saddr", "daddr"].map(|end| format!("ip {end} {}", set(nodes)))).await;
    }

    /// The two sides lose each other. Clients still reach both.
    pub async fn partition(&self, one: &[usize], other: &[usize]) {
        self.drop_matching(&[between(one, other), between(other, one)]).await;
    }

    /// Packets are lost in one direction, which soon stalls connections in both.
    pub async fn drop_packets(&self, from: &[usize], to: &[usize]) {
        self.drop_matching(&[between(from, to)]).await;
    }

    /// As with a wrong firewall rule: `from` cannot call `to`, but still answers its calls.
    pub async fn drop_calls(&self, from: &[usize], to: &[usize]) {
        self.drop_matching(&[format!("{} tcp dport {{ 8200, 8201 }}", between(from, to))]).await;
    }

    pub async fn heal(&self) {
        self.router.shell("nft flush chain ip chaos cuts").await;
    }
}

fn set(nodes: &[usize]) -> String {
    format!("{{ {} }}", nodes.iter().map(|&node| address_of(node).to_string()).collect::<Vec<_>>().join(", "))
}

fn between(from: &[usize], to: &[usize]) -> String {
    format!("ip saddr {} ip daddr {}", set(from), set(to))
}

/// An experiment whose faults did nothing would pass, so the faults are tested too.
#[test]
fn each_cut_stops_the_calls_that_it_should_and_no_others() {
    in_own_network(async |own| {
        let network = Network::build(own, 3).await;
        // Nothing listens, so a call that gets there and back is refused (7), and any other times out (28).
        let expect = async |calls: &[(&Namespace, usize, bool)]| {
            for &(from, to, passes) in calls {
                let (seconds, status) = if passes { (30.0, 7) } else { (0.2, 28) };
                let call = format!("curl --silent --max-time {seconds} {}:8201", address_of(to));
                from.shell(&format!("{call} || [ $? = {status} ]")).await;
            }
            network.heal().await;
        };
        let [a, b, c] = [0, 1, 2].map(|node| &network.nodes[node]);
        network.black_hole(&[0]).await;
        expect(&[(own, 0, false), (a, 1, false), (b, 2, true)]).await;
        network.partition(&[0], &[1]).await;
        expect(&[(own, 0, true), (a, 1, false), (b, 0, false), (c, 0, true)]).await;
        network.drop_packets(&[0], &[1, 2]).await;
        expect(&[(own, 0, true), (a, 1, false), (c, 0, false)]).await;
        network.drop_calls(&[0], &[1, 2]).await;
        expect(&[(a, 1, false), (a, 2, false), (b, 0, true)]).await;
        expect(&[(a, 1, true), (a, 2, true)]).await;
    });
}
