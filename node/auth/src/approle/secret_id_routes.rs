//! The routes that issue, show and destroy secret IDs.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::Operation::{Delete, List, Write};
use strongroom_core::backend::{Call, Cidr, Error, NoInput, Page, Reply, Result, Route, Span, Time, random};
use zeroize::Zeroizing;

use super::role::{Role, with_lengths};
use super::secret_id::{self, SecretId, Slot};
use super::{GivenId, metadata, role_route};

/// Go's zero time, which Vault shows for a secret ID that does not expire.
const NEVER: &str = "0001-01-01T00:00:00Z";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Terms {
    metadata: String,
    cidr_list: Vec<Cidr>,
    token_bound_cidrs: Vec<Cidr>,
    num_uses: Option<u64>,
    ttl: Option<Span>,
}

#[derive(Deserialize)]
struct ById {
    secret_id: GivenId,
}

#[derive(Deserialize)]
struct ByAccessor {
    secret_id_accessor: GivenId,
}

#[derive(Serialize)]
struct Issued<'s> {
    secret_id: &'s str,
    secret_id_accessor: &'s str,
    secret_id_num_uses: u64,
    secret_id_ttl: u64,
}

#[derive(Serialize)]
struct Shown<'s> {
    cidr_list: Vec<String>,
    creation_time: Time,
    expiration_time: String,
    last_updated_time: Time,
    metadata: &'s BTreeMap<String, String>,
    secret_id_accessor: &'s str,
    secret_id_num_uses: u64,
    secret_id_ttl: u64,
    token_bound_cidrs: Vec<String>,
}

/// One of the two ways in which a request names a secret ID.
trait Naming {
    fn slot<'r>(&self, call: &mut Call<'_, '_>, role: &'r Role) -> Result<Slot<'r>>;
}

pub fn routes() -> Vec<Route> {
    vec![
        role_route("role/{role_name}/secret-id", "Issues a secret ID, or lists the accessors of those issued.")
            .on(Write, generate)
            .on(List, list),
        role_route("role/{role_name}/custom-secret-id", "Registers a secret ID of the caller's choice.")
            .on(Write, register),
        role_route("role/{role_name}/secret-id/lookup", "Describes a secret ID.").on(Write, look_up::<ById>).computes(),
        role_route("role/{role_name}/secret-id/destroy", "Destroys a secret ID.")
            .on(Write, destroy::<ById>)
            .on(Delete, destroy::<ById>),
        role_route("role/{role_name}/secret-id-accessor/lookup", "Describes a secret ID, given its accessor.")
            .on(Write, look_up::<ByAccessor>)
            .computes(),
        role_route("role/{role_name}/secret-id-accessor/destroy", "Destroys a secret ID, given its accessor.")
            .on(Write, destroy::<ByAccessor>)
            .on(Delete, destroy::<ByAccessor>),
        Route::new("tidy/secret-id", "Has nothing to do, since secret IDs are removed as they expire.").on(Write, tidy),
    ]
}

impl Naming for ById {
    fn slot<'r>(&self, call: &mut Call<'_, '_>, role: &'r Role) -> Result<Slot<'r>> {
        Ok(Slot::of(&call.storage(), role, self.secret_id.required("secret_id")?))
    }
}

impl Naming for ByAccessor {
    fn slot<'r>(&self, call: &mut Call<'_, '_>, role: &'r Role) -> Result<Slot<'r>> {
        let slot = Slot::of_accessor(&call.storage(), role, self.secret_id_accessor.required("secret_id_accessor")?)?;
        slot.ok_or_else(|| Error::NoRoute("failed to find accessor entry for secret_id_accessor in this role".into()))
    }
}

fn generate(call: &mut Call<'_, '_>, terms: Terms) -> Result<Reply> {
    issue(call, &Zeroizing::new(random::uuid().to_string()), false, terms)
}

fn register(call: &mut Call<'_, '_>, (custom, terms): (ById, Terms)) -> Result<Reply> {
    issue(call, custom.secret_id.required("secret_id")?, true, terms)
}

fn issue(call: &mut Call<'_, '_>, secret_id: &str, is_custom: bool, terms: Terms) -> Result<Reply> {
    let role = Role::required(call)?;
    if !role.bind_secret_id {
        return Err(Error::invalid("the role takes no secret ID, since bind_secret_id is off"));
    }
    let uses_left = narrowed(role.secret_id_num_uses, terms.num_uses)
        .ok_or_else(|| Error::invalid("num_uses cannot be higher than the role's secret_id_num_uses"))?;
    let ttl = narrowed(role.secret_id_ttl, terms.ttl.map(Span::whole_seconds))
        .ok_or_else(|| Error::invalid("ttl cannot be longer than the role's secret_id_ttl"))?;
    let secret = SecretId {
        accessor: random::uuid().to_string(),
        metadata: metadata::parse(&terms.metadata)?,
        cidr_list: terms.cidr_list,
        token_bound_cidrs: terms.token_bound_cidrs,
        uses_left,
        ttl: ttl.min(Span(call.max_lease_ttl()).whole_seconds()),
        created: call.now(),
        updated: call.now(),
        is_custom,
    };
    secret.must_be_within(&role)?;
    Slot::of(&call.storage(), &role, secret_id).fill(call, &secret)?;
    let (secret_id_accessor, secret_id_ttl) = (&secret.accessor, secret.ttl);
    Reply::data(&Issued { secret_id, secret_id_accessor, secret_id_num_uses: uses_left, secret_id_ttl })
}

/// `None` if more is asked for than the role allows. On both sides, zero means no limit.
fn narrowed(limit: u64, asked: Option<u64>) -> Option<u64> {
    asked.map_or(Some(limit), |asked| (limit == 0 || (1..=limit).contains(&asked)).then_some(asked))
}

fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let role = Role::required(call)?;
    Reply::keys(&secret_id::accessors(&call.storage(), &role, &page)?)
}

fn look_up<N: Naming>(call: &mut Call<'_, '_>, naming: N) -> Result<Reply> {
    let role = Role::required(call)?;
    let Some(secret) = naming.slot(call, &role)?.live(call)? else { return Ok(Reply::empty()) };
    Reply::data(&Shown {
        cidr_list: with_lengths(&secret.cidr_list),
        creation_time: secret.created,
        expiration_time: secret.expiry().map_or_else(|| NEVER.into(), |expiry| expiry.to_string()),
        last_updated_time: secret.updated,
        metadata: &secret.metadata,
        secret_id_accessor: &secret.accessor,
        secret_id_num_uses: secret.uses_left,
        secret_id_ttl: secret.ttl,
        token_bound_cidrs: with_lengths(&secret.token_bound_cidrs),
    })
}

fn destroy<N: Naming>(call: &mut Call<'_, '_>, naming: N) -> Result<Reply> {
    let role = Role::required(call)?;
    naming.slot(call, &role)?.clear(call).map(|()| Reply::empty())
}

/// A secret ID and its accessor come and go in one transaction, so neither is ever left over.
fn tidy(_: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Ok(Reply::empty().status(202).warn("There is nothing to tidy: secret IDs are removed as they expire."))
}
