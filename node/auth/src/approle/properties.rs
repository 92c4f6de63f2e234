//! A path for each setting of a role, so that a policy can hand out that setting alone.

use serde::Deserialize;
use serde_json::Value;
use strongroom_core::backend::Operation::{Delete, Read, Write};
use strongroom_core::backend::{Call, Cidr, Error, NoInput, Reply, Result, Route, Span};

use super::role::Role;
use super::role_route;
use super::role_routes::{Change, update};

/// Declares the route of one field of a [`Change`], which is in its part 0 or 1, with the value that a DELETE gives
/// it and any older name. The route's input has no other field.
macro_rules! property {
    ($path:literal, $part:tt, $field:ident: $kind:ty = $default:expr $(, $old:ident)?) => {{
        #[derive(Deserialize)]
        struct Input {
            $field: Option<$kind>,
            $($old: Option<$kind>,)?
        }
        let summary = concat!("Reads, sets or resets a role's ", stringify!($field), ".");
        role_route(concat!("role/{role_name}/", $path), summary)
            .on(Read, |call, _: NoInput| show(call, &[stringify!($field) $(, stringify!($old))?]))
            .on(Write, |call, input: Input| {
                if input.$field.is_none() $(&& input.$old.is_none())? {
                    return Err(Error::invalid(concat!("missing ", stringify!($field))));
                }
                let mut change = Change::default();
                change.$part.$field = input.$field;
                $(change.0.$old = input.$old;)?
                update(call, change)
            })
            .on(Delete, |call, _: NoInput| {
                let mut change = Change::default();
                change.$part.$field = Some($default);
                if Role::in_path(call)?.is_some() { update(call, change) } else { Ok(Reply::empty()) }
            })
    }};
}

pub fn routes() -> Vec<Route> {
    vec![
        property!("bind-secret-id", 0, bind_secret_id: bool = true),
        property!("bound-cidr-list", 0, bound_cidr_list: Vec<Cidr> = Vec::new()),
        property!("secret-id-bound-cidrs", 0, secret_id_bound_cidrs: Vec<Cidr> = Vec::new()),
        property!("secret-id-num-uses", 0, secret_id_num_uses: u64 = 0),
        property!("secret-id-ttl", 0, secret_id_ttl: Span = Span::default()),
        property!("policies", 1, token_policies: Vec<String> = Vec::new(), policies),
        property!("period", 1, token_period: Span = Span::default(), period),
        property!("token-bound-cidrs", 1, token_bound_cidrs: Vec<Cidr> = Vec::new()),
        property!("token-num-uses", 1, token_num_uses: u64 = 0),
        property!("token-ttl", 1, token_ttl: Span = Span::default()),
        property!("token-max-ttl", 1, token_max_ttl: Span = Span::default()),
        role_route("role/{role_name}/local-secret-ids", "Reads a role's local_secret_ids.")
            .on(Read, |call, _: NoInput| show(call, &["local_secret_ids"])),
    ]
}

/// Those of these fields that a read of the whole role would show.
fn show(call: &mut Call<'_, '_>, fields: &[&str]) -> Result<Reply> {
    let role = Role::in_path(call)?.ok_or(Error::NotFound)?;
    let whole = serde_json::to_value(role.shown()).map_err(Error::internal)?;
    let value = |field| whole.get(if field == "bound_cidr_list" { "secret_id_bound_cidrs" } else { field }).cloned();
    Reply::data(&fields.iter().filter_map(|&field| Some((field, value(field)?))).collect::<Value>())
}
