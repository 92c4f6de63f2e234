//! The two ways to try Strongroom: `strongroom server -dev`, one node, and `strongroom dev`, a whole cluster.

mod api;
mod certificates;
pub mod child;
pub mod cluster;
pub mod single;

use strongroom_common::flags::Parsed;
use strongroom_server::config::Address;

use crate::Result;

/// The flag's value, or else the environment variable's.
fn setting(flags: &Parsed, flag: &str, variable: &str) -> Option<String> {
    flags.value(flag).map(str::to_owned).or_else(|| std::env::var(variable).ok()).filter(|value| !value.is_empty())
}

fn listen_address(flags: &Parsed, flag: &str) -> Result<Address> {
    let given = setting(flags, flag, "VAULT_DEV_LISTEN_ADDRESS");
    Ok(given.as_deref().unwrap_or("127.0.0.1:8200").parse().map_err(|problem| format!("-{flag} {problem}"))?)
}

/// The token is printed for pasting into a shell, and Vault keeps dots for the tokens that it makes itself.
fn root_token(flags: &Parsed, flag: &str) -> Result<Option<String>> {
    match setting(flags, flag, "VAULT_DEV_ROOT_TOKEN_ID") {
        Some(token) if !token.bytes().all(|byte| byte.is_ascii_graphic() && !b".'".contains(&byte)) => {
            Err(format!("-{flag} must be ASCII, without spaces, dots or single quotes").into())
        }
        token => Ok(token),
    }
}
