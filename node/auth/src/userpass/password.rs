//! Passwords as bcrypt hashes. Hashing runs outside the request's transaction, and every check on a mount takes the
//! same work, whoever it is for and however it ends.

use std::hint::black_box;
use std::ops::RangeInclusive;

use bcrypt::HashParts;
use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Call, Error, Result};
use zeroize::Zeroizing;

const COST: u32 = 10;
/// Each step doubles what a stranger's request makes the leader compute.
const IMPORTED_COSTS: RangeInclusive<u32> = 5..=12;
/// bcrypt reads no further.
const LONGEST: usize = 72;
/// Holds the highest cost that the mount has imported, if that is above [`COST`].
const HIGHEST_COST: &str = "highest-cost";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PasswordHash {
    bcrypt: Zeroizing<String>,
    /// Another system may have made it from the start of a longer password.
    is_imported: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct NewPassword {
    password: Zeroizing<String>,
    password_hash: Zeroizing<String>,
}

impl NewPassword {
    pub fn is_given(&self) -> bool {
        !self.password.is_empty() || !self.password_hash.is_empty()
    }

    pub fn into_hash(self, call: &mut Call<'_, '_>) -> Result<PasswordHash> {
        match (self.password.is_empty(), self.password_hash.is_empty()) {
            (true, true) => Err(Error::invalid("missing password or password_hash")),
            (false, false) => Err(Error::invalid("give only one of password and password_hash")),
            (false, true) => hash(call, self.password),
            (true, false) => import(call, self.password_hash),
        }
    }
}

fn hash(call: &mut Call<'_, '_>, password: Zeroizing<String>) -> Result<PasswordHash> {
    if password.len() > LONGEST {
        return Err(Error::Invalid(format!("password is longer than bcrypt's limit of {LONGEST} bytes")));
    }
    let work = move || bcrypt::hash(password.as_bytes(), COST).map(Zeroizing::new).map_err(Error::internal);
    Ok(PasswordHash { bcrypt: (*call.compute("hash", work)?).clone(), is_imported: false })
}

fn import(call: &mut Call<'_, '_>, bcrypt: Zeroizing<String>) -> Result<PasswordHash> {
    let cost = cost_of(&bcrypt).ok_or_else(|| Error::invalid("password_hash is not a valid bcrypt hash"))?;
    if !IMPORTED_COSTS.contains(&cost) {
        let (least, most) = IMPORTED_COSTS.into_inner();
        return Err(Error::Invalid(format!("password_hash must have a cost from {least} to {most}")));
    }
    if cost > highest_cost(call)? {
        call.storage().put(HIGHEST_COST, &cost)?;
    }
    Ok(PasswordHash { bcrypt, is_imported: true })
}

/// `stored` is absent if there is no such user.
pub fn verify(call: &mut Call<'_, '_>, password: Zeroizing<String>, stored: Option<&PasswordHash>) -> Result<bool> {
    let (stored, level) = (stored.cloned().unwrap_or_default(), highest_cost(call)?);
    // With the hash in the key, a password that is changed meanwhile is checked anew.
    let key = Zeroizing::new(format!("verify {}", *stored.bcrypt));
    Ok(*call.compute(&key, move || Ok(stored.matches(&password, level)))?)
}

impl PasswordHash {
    /// Does the work of one hash at the cost `level`.
    fn matches(&self, password: &str, level: u32) -> bool {
        let is_match = bcrypt::verify(password, &self.bcrypt).unwrap_or(false);
        for cost in padding(cost_of(&self.bcrypt), level) {
            black_box(bcrypt::bcrypt(cost, [0; 16], black_box(b"padding")));
        }
        is_match && (self.is_imported || password.len() <= LONGEST)
    }
}

/// The costs of the hashes that bring the work done so far up to `level`.
fn padding(done: Option<u32>, level: u32) -> impl Iterator<Item = u32> {
    done.map_or(level..level + 1, |done| done..level)
}

fn cost_of(bcrypt: &str) -> Option<u32> {
    bcrypt.parse::<HashParts>().ok().map(|parts| parts.get_cost())
}

fn highest_cost(call: &mut Call<'_, '_>) -> Result<u32> {
    Ok(call.storage().get::<u32>(HIGHEST_COST)?.map_or(COST, |cost| *cost))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_user_and_a_hash_of_any_cost_take_the_same_rounds() {
        assert_eq!(cost_of(&PasswordHash::default().bcrypt), None);
        for level in COST..=*IMPORTED_COSTS.end() {
            for own in (*IMPORTED_COSTS.start()..=level).map(Some).chain([None]) {
                let rounds: u32 = own.into_iter().chain(padding(own, level)).map(|cost| 1 << cost).sum();
                assert_eq!(rounds, 1 << level, "{own:?}");
            }
        }
    }

    #[test]
    fn only_an_imported_hash_matches_a_password_by_its_start() {
        let (longest, longer) = ("p".repeat(LONGEST), "p".repeat(LONGEST + 1));
        let own = PasswordHash { bcrypt: bcrypt::hash(&longest, 4).unwrap().into(), is_imported: false };
        assert!(own.matches(&longest, 4) && !own.matches(&longer, 4) && !own.matches(&longest[1..], 4));
        assert!(PasswordHash { is_imported: true, ..own }.matches(&longer, 4));
        assert!(!PasswordHash::default().matches("", 4));
    }
}
