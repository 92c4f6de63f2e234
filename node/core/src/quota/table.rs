//! All the quotas of one kind, as one record: a request finds its own, or that there is none, with one cached look-up.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::scope::{Scope, ScopeInput};
use crate::backend::{Call, Error, NoInput, Page, Record, Reply, Result};
use crate::storage::Transaction;

/// These keep the record small enough to stay in the cache.
const MOST_QUOTAS: usize = 2000;
const LONGEST_NAME: usize = 128;

/// What a kind of quota allows.
pub(super) trait Limit: Record + Clone {
    /// Its `type` in the API.
    const KIND: &str;
    const KEY: &str;

    /// Clears what is stored for a quota that is being deleted or replaced.
    fn discard(_: &mut Transaction<'_>, _: &Quota<Self>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Quota<L> {
    name: String,
    /// What it has counted is kept under this.
    pub id: u64,
    pub scope: Scope,
    pub limit: L,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Table<L> {
    /// By the namespace's path, narrowest first.
    by_namespace: BTreeMap<String, Vec<Quota<L>>>,
}

impl<L: Limit> Table<L> {
    /// `None` if there is no quota.
    pub fn load(txn: &Transaction<'_>) -> Result<Option<Arc<Self>>> {
        txn.get(L::KEY)
    }

    /// The quotas that reach the namespace with this path, most specific first.
    pub fn reaching(&self, namespace: &str) -> impl Iterator<Item = &Quota<L>> {
        let ends = namespace.rmatch_indices('/').map(|(slash, _)| slash + 1).chain([0]);
        ends.flat_map(move |end| {
            let quotas = self.by_namespace.get(&namespace[..end]).into_iter().flatten();
            quotas.filter(move |quota| end == namespace.len() || quota.scope.is_inheritable)
        })
    }

    pub fn rescope(txn: &mut Transaction<'_>, change: impl Fn(&Scope) -> Option<Scope>) -> Result<()> {
        let (mut kept, mut has_changed) = (Vec::new(), false);
        for quota in Self::all(txn)? {
            let scope = change(&quota.scope);
            has_changed |= scope.as_ref() != Some(&quota.scope);
            match scope {
                Some(scope) => kept.push(Quota { scope, ..quota }),
                None => L::discard(txn, &quota)?,
            }
        }
        if has_changed { Self::save(txn, kept) } else { Ok(()) }
    }

    /// The quota that the request's path names.
    pub fn named(call: &Call<'_, '_>) -> Result<Option<Quota<L>>> {
        let table = Self::load(call.txn)?;
        Ok(table.iter().flat_map(|table| table.quotas()).find(|quota| quota.name == call.param("name")).cloned())
    }

    /// Stores the quota that the request's path names. Unless it `keeps_count` of the old one, it has a new ID and is
    /// returned.
    pub fn put(
        call: &mut Call<'_, '_>,
        input: &ScopeInput,
        limit: L,
        keeps_count: fn(&Quota<L>, &Quota<L>) -> bool,
    ) -> Result<Option<Quota<L>>> {
        let name = call.param("name");
        if name.len() > LONGEST_NAME {
            return Err(Error::Invalid(format!("a quota's name cannot be longer than {LONGEST_NAME} bytes")));
        }
        if !["", L::KIND].contains(&input.kind.as_str()) {
            return Err(Error::Invalid(format!("\"type\" must be {} on this route", L::KIND)));
        }
        let mut new = Quota { name: name.into(), id: rand::random(), scope: Scope::resolve(call.txn, input)?, limit };
        let (old, mut others): (Vec<_>, Vec<_>) = Self::all(call.txn)?.into_iter().partition(|old| old.name == name);
        let path = new.scope.to_string();
        if let Some(twin) = others.iter().find(|other| other.scope.to_string() == path) {
            return Err(Error::Invalid(format!("the quota {:?} already has this path", twin.name)));
        }
        if others.len() >= MOST_QUOTAS {
            return Err(Error::Invalid(format!("there cannot be more than {MOST_QUOTAS} {} quotas", L::KIND)));
        }
        let kept = old.iter().find(|old| keeps_count(old, &new));
        match kept {
            Some(kept) => new.id = kept.id,
            None => old.iter().try_for_each(|old| L::discard(call.txn, old))?,
        }
        others.push(new.clone());
        Self::save(call.txn, others)?;
        Ok(kept.is_none().then_some(new))
    }

    pub fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
        let mut names: Vec<_> = Self::all(call.txn)?.into_iter().map(|quota| quota.name).collect();
        names.retain(|name| Some(name.as_str()) > page.after());
        names.sort();
        names.truncate(page.limit());
        Reply::keys(&names)
    }

    pub fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
        if let Some(gone) = Self::named(call)? {
            L::discard(call.txn, &gone)?;
            let others = Self::all(call.txn)?.into_iter().filter(|quota| quota.name != gone.name).collect();
            Self::save(call.txn, others)?;
        }
        Ok(Reply::empty())
    }

    fn quotas(&self) -> impl Iterator<Item = &Quota<L>> {
        self.by_namespace.values().flatten()
    }

    fn all(txn: &Transaction<'_>) -> Result<Vec<Quota<L>>> {
        Ok(Self::load(txn)?.map(|table| table.quotas().cloned().collect()).unwrap_or_default())
    }

    fn save(txn: &mut Transaction<'_>, mut quotas: Vec<Quota<L>>) -> Result<()> {
        if quotas.is_empty() {
            return txn.delete(L::KEY);
        }
        quotas.sort_by_key(|quota| quota.scope.breadth());
        let mut by_namespace = BTreeMap::<_, Vec<_>>::new();
        for quota in quotas {
            by_namespace.entry(quota.scope.namespace.clone()).or_default().push(quota);
        }
        txn.put(L::KEY, &Self { by_namespace })
    }
}

impl<L: Limit> Quota<L> {
    /// The reply to a read, with the fields of its kind.
    pub fn show(&self, own: impl Serialize) -> Result<Reply> {
        #[derive(Serialize)]
        struct Shown<'q, O> {
            name: &'q str,
            #[serde(rename = "type")]
            kind: &'static str,
            path: String,
            role: &'static str,
            inheritable: bool,
            #[serde(flatten)]
            own: O,
        }
        let (path, inheritable) = (self.scope.to_string(), self.scope.is_inheritable);
        Reply::data(&Shown { name: &self.name, kind: L::KIND, path, role: "", inheritable, own })
    }
}
