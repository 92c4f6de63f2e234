//! Authorising a request again, when it has run for so long that its token may have been revoked meanwhile.

use super::freshness::leaders_position;
use super::hold::Hold;
use super::target::Target;
use crate::backend::Input;
use crate::error::{Error, Result};
use crate::http::Request;
use crate::policy::Action;
use crate::time::Time;
use crate::token::{Caller, Credential};
use crate::unsealed::Unsealed;

/// For a write. Spends none of the token's uses.
pub(crate) async fn must_still_have_sudo(node: &Unsealed, request: &Request) -> Result<()> {
    let position = leaders_position(node, &mut Hold::new(node, false)).await?;
    node.sealing.run_until_cancelled(node.replica.wait_applied(position.index)).await.ok_or_else(Error::sealed)?;
    let credential = request.token.as_ref().and_then(|token| Credential::verify(node, token));
    let caller = Caller::load(&node.read(&*node.view()?), &credential.ok_or(Error::InvalidToken)?, Time::now())?;
    let path = Target::parse(request)?.path;
    let decision = caller.ok_or(Error::InvalidToken)?.acl.decide(&path, Action::Update, &Input::default());
    if decision.allowed && decision.sudo { Ok(()) } else { Err(Error::PermissionDenied) }
}
