//! Authorising a request again, when it has run for so long that its token may have been revoked meanwhile.

use super::freshness::leaders_position;
use super::hold::Hold;
use super::target::Target;
use crate::backend::Input;
use crate::error::{Error, Result};
use crate::http::Request;
use crate::namespace;
use crate::policy::{Action, Question};
use crate::time::Time;
use crate::token::{Caller, Credential};
use crate::unsealed::Unsealed;

/// For a write in the root namespace. Spends none of the token's uses.
pub(crate) async fn must_still_have_sudo(node: &Unsealed, request: &Request) -> Result<()> {
    let position = leaders_position(node, &mut Hold::new(node, false)).await?;
    node.sealing.run_until_cancelled(node.replica.wait_applied(position.index)).await.ok_or_else(Error::sealed)?;
    let credential = request.token.as_ref().and_then(|token| Credential::verify(node, token));
    let credential = credential.ok_or(Error::InvalidToken)?;
    let caller = Caller::load(node, &node.read(&*node.view()?), &credential, request.client_addr, Time::now())?;
    let (caller, path) = (caller.ok_or(Error::InvalidToken)?, &Target::parse(request)?.path);
    let below = caller.below(&namespace::root()).map(|_| "").ok_or(Error::PermissionDenied)?;
    let (action, input) = (Action::Update, &Input::default());
    let decision = caller.acl.decide(&Question { below, path, caseless_from: None, action, input, wrap_ttl: None });
    if decision.allowed && decision.sudo { Ok(()) } else { Err(Error::PermissionDenied) }
}
