//! Recovery mode: a node that serves only `sys/raw`, to a token that a threshold of shares buys and only memory holds.
//!
//! It depends on no stored mount, policy, token or audit device, since one of those may be what needs mending.

mod opening;

use std::sync::Arc;

use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use crate::backend::{Error, Input, Operation, Reply, Result};
use crate::ceremony::{CoverChoice, Submission, Tally, TokenAttempt, TokenStatus, wrong_shares};
use crate::http::{Request, Response};
use crate::seal::SealRecord;
use crate::storage::Transaction;
use crate::{Core, raw};

const TOKEN_PREFIX: &str = "hvr.";
const RANDOM_LENGTH: usize = 24;

#[derive(Default)]
pub(crate) struct State(Mutex<Stage>);

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Gathering(TokenAttempt),
    Open(Zeroizing<String>),
}

impl Core {
    /// `path` is decoded, and without `/v1/`.
    pub(crate) async fn serve_in_recovery(
        self: &Arc<Self>,
        request: &Request,
        path: &str,
        operation: Operation,
        input: &Input<'_>,
    ) -> Result<Response> {
        let reply = match (path, operation) {
            ("sys/generate-recovery-token/attempt", Operation::Write) => self.begin_attempt(typed(input)?).await,
            ("sys/generate-recovery-token/attempt", Operation::Read) => {
                let (stage, config) = (self.recovery.0.lock().await, self.seal_to_recover()?.config);
                let attempt = if let Stage::Gathering(attempt) = &*stage { Some(attempt) } else { None };
                Reply::bare(&TokenStatus::of(attempt, config))
            }
            ("sys/generate-recovery-token/attempt", Operation::Delete) => {
                let mut stage = self.recovery.0.lock().await;
                if matches!(*stage, Stage::Gathering(_)) {
                    *stage = Stage::Idle;
                }
                Ok(Reply::empty())
            }
            // Runs to its end even if the client goes away, since it may change Raft's members.
            ("sys/generate-recovery-token/update", Operation::Write) => {
                tokio::spawn(self.clone().take_share(typed(input)?)).await.map_err(Error::internal)?
            }
            _ => match path.strip_prefix("sys/raw/").or((path == "sys/raw").then_some("")) {
                Some(key) => self.serve_raw(request, key, operation, input).await,
                None => Err(Error::NoRoute(
                    "this node is in recovery mode, and serves only sys/generate-recovery-token and sys/raw".into(),
                )),
            },
        };
        reply?.render()
    }

    fn seal_to_recover(&self) -> Result<SealRecord> {
        self.stored_seal()?.ok_or_else(|| Error::invalid("Vault is not initialized"))
    }

    async fn begin_attempt(&self, choice: CoverChoice) -> Result<Reply> {
        let (mut stage, config) = (self.recovery.0.lock().await, self.seal_to_recover()?.config);
        match *stage {
            Stage::Idle => {}
            Stage::Gathering(_) => return Err(Error::invalid("recovery token generation already in progress")),
            Stage::Open(_) => {
                return Err(Error::invalid(
                    "a recovery token has been generated already; restart the node for another",
                ));
            }
        }
        let cover = tokio::task::spawn_blocking(|| choice.into_cover()).await.map_err(Error::internal)??;
        let (attempt, status) = TokenAttempt::begin(cover, config);
        *stage = Stage::Gathering(attempt);
        Reply::bare(&status)
    }

    async fn take_share(self: Arc<Self>, given: Submission) -> Result<Reply> {
        let (mut stage, seal) = (self.recovery.0.lock().await, self.seal_to_recover()?);
        let Stage::Gathering(attempt) = &mut *stage else {
            return Err(Error::invalid("no recovery token generation in progress"));
        };
        let shares_key = match attempt.quorum.add(&given, seal.config, |key| seal.recognises(key))? {
            Tally::Waiting => return Reply::bare(&TokenStatus::of(Some(attempt), seal.config)),
            Tally::Wrong => return Err(wrong_shares()),
            Tally::Reached(shares_key) => shares_key,
        };
        let seal_key = self.unless_stopping(self.seals.open_for_holders(&seal.lock(), &shares_key)).await?;
        let token = Zeroizing::new([TOKEN_PREFIX, &Zeroizing::new(crate::random::base62(RANDOM_LENGTH))].concat());
        let status = attempt.finish(&token, seal.config)?;
        let warning = self.open_for_recovery(seal, &seal_key).await?;
        *stage = Stage::Open(token);
        Ok(Reply::bare(&status)?.warn_if(warning))
    }

    async fn serve_raw(&self, request: &Request, key: &str, operation: Operation, input: &Input<'_>) -> Result<Reply> {
        let given = request.token.as_deref().map_or("", String::as_str);
        if !matches!(&*self.recovery.0.lock().await, Stage::Open(token) if token.as_bytes().ct_eq(given.as_bytes()).into())
        {
            return Err(Error::PermissionDenied);
        }
        tracing::warn!(operation = operation.as_str(), key = ?key, "raw storage is used in recovery mode");
        let run = |txn: &mut Transaction<'_>| match operation {
            Operation::Read => raw::read(txn, key, typed(input)?),
            Operation::List => raw::list(txn, key, typed(input)?),
            Operation::Write => raw::write(txn, key, typed(input)?),
            Operation::Delete => raw::delete(txn, key),
            Operation::Scan | Operation::Patch => Err(Error::UnsupportedOperation),
        };
        let node = self.unsealed()?;
        if operation.only_reads() {
            return run(&mut node.read(&*node.view()?));
        }
        if node.replica.status().leader_id != Some(node.replica.id()) {
            return Err(Error::invalid(opening::ONLY_READS));
        }
        let (reply, commit) = node.write(run)?;
        node.replica.confirm(commit).await?;
        Ok(reply)
    }
}

fn typed<T: DeserializeOwned>(input: &Input<'_>) -> Result<T> {
    Ok(input.parse()?.0)
}
