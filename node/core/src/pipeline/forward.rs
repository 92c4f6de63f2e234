//! Passing a request to the leader, over the cluster's own connections.

use std::sync::Weak;

use bytes::Bytes;
use strongroom_common::request_id::RequestId;
use strongroom_store::Error::{NoLeader, OutcomeUnknown};

use super::Job;
use super::hold::while_in_touch;
use crate::Core;
use crate::error::{Error, Result};
use crate::http::{Request, Response};
use crate::metrics::{self, Served};
use crate::storage::{decode, encode};

impl Job<'_> {
    pub(super) async fn forward(&self, id: RequestId) -> Result<Response> {
        // A client that follows a redirect makes a new request, which would repeat one that may have run.
        if self.request.headers.no_forwarding && !id.resent {
            return self.redirect();
        }
        if !self.node.is_serving() {
            return Err(NoLeader.into());
        }
        let mut request = self.request.clone();
        request.headers.request_id = Some(id.to_string().into());
        request.forwarded_from = Some(self.core.member.api_addr.clone());
        // They have done their work, and the leader's own settings might refuse them.
        request.headers.forward = None;
        request.headers.inconsistent.clear();
        let sending = self.node.replica.forward(Bytes::from_owner(encode(&request)?));
        let answer = while_in_touch(self.node, sending).await.ok_or(OutcomeUnknown)??;
        let response: Response = decode(&answer).map_err(|_| OutcomeUnknown)?;
        match response.unavailable {
            Some(reason) => {
                #[derive(Default, serde::Deserialize)]
                struct Refusal {
                    errors: Vec<String>,
                }
                let cause = serde_json::from_slice::<Refusal>(&response.body).unwrap_or_default().errors.concat();
                Err(Error::Unavailable(reason, format!("the leader cannot take the request now: {cause}")))
            }
            None => {
                metrics::count(Served::Forwarded);
                Ok(response)
            }
        }
    }

    fn redirect(&self) -> Result<Response> {
        let status = self.node.replica.status();
        let leader = status.leader().filter(|leader| leader.id != self.node.replica.id()).ok_or(NoLeader)?;
        let Request { path, query, .. } = self.request;
        let separator = if query.is_empty() { "" } else { "?" };
        let location = format!("{}{path}{separator}{query}", leader.member.api_addr.trim_end_matches('/'));
        Ok(Response { status: 307, location: Some(location), ..Response::default() })
    }
}

pub(crate) async fn answer_forwarded(core: Weak<Core>, message: Bytes) -> Bytes {
    let serve = async { Ok(core.upgrade().ok_or_else(Error::sealed)?.serve_to_the_end(decode(&message)?, true).await) };
    encode(&serve.await.unwrap_or_else(|error: Error| error.into())).map(Bytes::from_owner).unwrap_or_default()
}
