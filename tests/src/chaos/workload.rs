//! Clients that never retry, and record all that they do.
//!
//! There are two groups with objects of their own: one behind the gateway, and one that calls the nodes directly.
//! A gateway learns of a write made elsewhere only at its next poll, so their joint history need not be linearizable.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use strongroom_common::headers::{UNAVAILABLE, Unavailable};
use tokio::task::JoinSet;

use super::history::{Entry, History, Step, Stored, settle};
use crate::harness::*;

const GATEWAY_CLIENTS: usize = 4;
/// Short, so that the client of a frozen node is soon back to try it again.
const DIRECT_TIMEOUT: Duration = Duration::from_millis(1500);
const THINK_TIME: Duration = Duration::from_millis(10);
/// Few secrets at a time keep clients colliding. Moving on keeps each history short and every version stored.
const SECRETS_AT_A_TIME: u64 = 2;
const WRITES_PER_GENERATION: u64 = 100;
const TOKENS_AT_A_TIME: usize = 3;

/// One request, for the report.
#[derive(Clone)]
pub struct Sample {
    /// The node called, or `None` for the gateway.
    pub node: Option<usize>,
    pub is_write: bool,
    pub called: Instant,
    pub returned: Instant,
    pub failure: Option<String>,
}

#[derive(Default)]
struct Group {
    writes: u64,
    /// The version that a client saw last, for a check-and-set to try.
    versions: HashMap<String, u64>,
    tokens: Vec<String>,
}

#[derive(Default)]
struct Shared {
    stopping: bool,
    history: History,
    samples: Vec<Sample>,
    groups: HashMap<&'static str, Group>,
}

pub struct Workload {
    started: Instant,
    shared: Arc<Mutex<Shared>>,
    clients: JoinSet<()>,
}

impl Workload {
    pub async fn start(cluster: &Cluster, seed: u64) -> Self {
        cluster.client().post("secret/config", json!({"max_versions": 2 * WRITES_PER_GENERATION})).await.ok();
        let mut workload = Self { started: Instant::now(), shared: Arc::default(), clients: JoinSet::new() };
        let gateway = cluster.gateway.iter().flat_map(|_| [(None, true); GATEWAY_CLIENTS]);
        // A client that only reads is never stuck in a write, so it is there to see a cut-off node answer.
        let direct = (0..cluster.nodes.len()).flat_map(|node| [(Some(node), true), (Some(node), false)]);
        let mut seeds = StdRng::seed_from_u64(seed);
        for (node, writes) in gateway.chain(direct) {
            let actor = Actor {
                client: node.map_or_else(|| cluster.client(), |node| cluster.at(node).with_timeout(DIRECT_TIMEOUT)),
                node,
                group: if node.is_some() { "direct" } else { "gateway" },
                random: StdRng::seed_from_u64(seeds.random()),
                started: workload.started,
                shared: workload.shared.clone(),
            };
            workload.clients.spawn(actor.run(writes));
        }
        workload
    }

    /// The requests that ended after `since`.
    pub fn samples(&self, since: Instant) -> Vec<Sample> {
        let samples = &self.shared.lock().unwrap().samples;
        samples[samples.partition_point(|sample| sample.returned < since)..].to_vec()
    }

    pub async fn wait_for_answers_from(&self, node: usize, count: usize) {
        let since = Instant::now();
        let answers = || self.samples(since).iter().filter(|s| s.node == Some(node) && s.failure.is_none()).count();
        eventually(&format!("{count} answers"), async || when(answers(), |&answers| answers >= count)).await;
    }

    /// Stops the clients, and ends each object's history with the healed cluster's last word on it.
    pub async fn finish(self, cluster: &Cluster) -> History {
        self.shared.lock().unwrap().stopping = true;
        self.clients.join_all().await;
        let Shared { mut history, groups, .. } = std::mem::take(&mut *self.shared.lock().unwrap());
        let judge = cluster.at(cluster.leader().await);
        for (name, entries) in &mut history.0 {
            let called = self.started.elapsed();
            let step = match name.rsplit_once("/token-") {
                Some((group, number)) => {
                    let token = &groups[group].tokens[number.parse::<usize>().unwrap()];
                    let reply = judge.with_token(token).get("auth/token/lookup-self").await;
                    token_use(&reply).unwrap_or_else(|| panic!("{reply:?}"))
                }
                None => Step::Read(settle_secret(&judge, name, entries).await),
            };
            entries.push(Entry { client: "judge".into(), called, returned: Some(self.started.elapsed()), step });
        }
        history
    }
}

/// Reads a secret, and finds out which of its open writes made the versions that no client was told of.
async fn settle_secret(judge: &Client, name: &str, entries: &mut Vec<Entry>) -> Stored {
    let fetch = async |version: u64| {
        let reply = judge.get(&format!("secret/data/{name}?version={version}")).await;
        stored(&reply).unwrap_or_else(|| panic!("{reply:?}"))
    };
    let last = fetch(0).await;
    let mut unclaimed = Vec::new();
    for number in 1..=last.version {
        if !entries.iter().any(|entry| matches!(entry.step, Step::Write { version, .. } if version == Some(number))) {
            unclaimed.push(fetch(number).await);
        }
    }
    settle(entries, &unclaimed);
    last
}

fn stored(reply: &Reply) -> Option<Stored> {
    let data = &reply.json["data"];
    match reply.status {
        200 => Some(Stored { version: data["metadata"]["version"].as_u64()?, value: data["data"]["value"].as_u64()? }),
        404 => Some(Stored::default()),
        _ => None,
    }
}

fn token_use(reply: &Reply) -> Option<Step> {
    matches!(reply.status, 200 | 403).then_some(Step::UseToken { accepted: reply.status == 200 })
}

/// Whether the product promises that a failed request did nothing. The history holds it to that.
fn did_nothing(result: &reqwest::Result<Reply>) -> bool {
    match result {
        Ok(reply) => {
            let reason = reply.header(UNAVAILABLE).and_then(|reason| Unavailable::parse(reason.as_bytes()));
            reason.is_some_and(|reason| reason != Unavailable::OutcomeUnknown)
        }
        Err(error) => error.is_connect(),
    }
}

struct Actor {
    client: Client,
    node: Option<usize>,
    group: &'static str,
    random: StdRng,
    started: Instant,
    shared: Arc<Mutex<Shared>>,
}

impl Actor {
    async fn run(mut self, writes: bool) {
        while !self.shared.lock().unwrap().stopping {
            match self.random.random_range(0..if writes { 20 } else { 9 }) {
                0..6 => self.read().await,
                6..9 => self.use_token().await,
                9..14 => self.write(false).await,
                14..18 => self.write(true).await,
                18 => self.create_token().await,
                _ => self.revoke_token().await,
            }
            tokio::time::sleep(THINK_TIME).await;
        }
    }

    fn with_group<T>(&self, work: impl FnOnce(&mut Group) -> T) -> T {
        work(self.shared.lock().unwrap().groups.entry(self.group).or_default())
    }

    fn pick_secret(&mut self) -> String {
        let generation = self.with_group(|group| group.writes / WRITES_PER_GENERATION);
        format!("{}/secret-{generation}-{}", self.group, self.random.random_range(0..SECRETS_AT_A_TIME))
    }

    /// The name and the text of a recent token.
    fn pick_token(&mut self) -> Option<(String, String)> {
        let age = self.random.random_range(1..=TOKENS_AT_A_TIME);
        self.with_group(|group| {
            let number = group.tokens.len().checked_sub(age)?;
            Some((format!("{}/token-{number}", self.group), group.tokens[number].clone()))
        })
    }

    async fn read(&mut self) {
        let (name, called) = (self.pick_secret(), Instant::now());
        let result = self.client.try_call("GET", &format!("secret/data/{name}"), Value::Null).await;
        self.record(&name, called, result, |reply| stored(reply).map(Step::Read), None);
    }

    async fn write(&mut self, check: bool) {
        let name = self.pick_secret();
        let (value, cas) = self.with_group(|group| {
            group.writes += 1;
            (group.writes, check.then(|| group.versions.get(&name).copied().unwrap_or(0)))
        });
        let options = cas.map_or(json!({}), |cas| json!({"cas": cas}));
        let (body, called) = (json!({"data": {"value": value}, "options": options}), Instant::now());
        let result = self.client.try_call("POST", &format!("secret/data/{name}"), body).await;
        let answer = |reply: &Reply| match reply.status {
            200 => Some(Step::Write { value, cas, version: Some(reply.json["data"]["version"].as_u64()?) }),
            400 if reply.text.contains("check-and-set") => cas.map(Step::CasRefused),
            _ => None,
        };
        self.record(&name, called, result, answer, Some(Step::Write { value, cas, version: None }));
    }

    async fn create_token(&mut self) {
        let called = Instant::now();
        let result = self.client.try_call("POST", "auth/token/create", json!({"policies": ["default"]})).await;
        let token = result.as_ref().ok().and_then(|reply| reply.json["auth"]["client_token"].as_str());
        self.with_group(|group| group.tokens.extend(token.map(String::from)));
        self.sample(called, true, token.is_none().then(|| format!("{result:?}")));
    }

    async fn use_token(&mut self) {
        let Some((name, token)) = self.pick_token() else { return };
        let called = Instant::now();
        let result = self.client.with_token(&token).try_call("GET", "auth/token/lookup-self", Value::Null).await;
        self.record(&name, called, result, token_use, None);
    }

    async fn revoke_token(&mut self) {
        let Some((name, token)) = self.pick_token() else { return };
        let called = Instant::now();
        let result = self.client.try_call("POST", "auth/token/revoke", json!({"token": token})).await;
        self.record(&name, called, result, |reply| reply.is_ok().then_some(Step::RevokeToken), Some(Step::RevokeToken));
    }

    /// `answer` reads the step off a definite reply. Without one, a write stays `open`, and a read tells nothing.
    fn record(
        &self,
        object: &str,
        called: Instant,
        result: reqwest::Result<Reply>,
        answer: impl FnOnce(&Reply) -> Option<Step>,
        open: Option<Step>,
    ) {
        let answered = result.as_ref().ok().and_then(answer);
        let returned = answered.map(|_| self.started.elapsed());
        self.sample(called, open.is_some(), answered.is_none().then(|| format!("{result:?}")));
        let Some(step) = answered.or(open.filter(|_| !did_nothing(&result))) else { return };
        if let Step::Read(Stored { version, .. }) | Step::Write { version: Some(version), .. } = step {
            self.with_group(|group| group.versions.insert(object.into(), version));
        }
        let client = self.node.map_or("gateway".into(), |node| format!("node-{}", node + 1));
        let entry = Entry { client, called: called - self.started, returned, step };
        self.shared.lock().unwrap().history.record(object, entry);
    }

    fn sample(&self, called: Instant, is_write: bool, failure: Option<String>) {
        let samples = &mut self.shared.lock().unwrap().samples;
        samples.push(Sample { node: self.node, is_write, called, returned: Instant::now(), failure });
    }
}
