//! The paths of a mount's secrets, in order, as a B+ tree of encrypted pages.
//!
//! Hashed storage keys have no useful order, so listings come from here. Creating or removing a secret rewrites one
//! small page, and now and then its parents; a listing reads only the pages that it shows. Pages are never merged,
//! only dropped when empty, which keeps the height logarithmic in the number of secrets ever created.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Error, Result, Storage};

const ROOT: PageId = 0;

/// A page beyond either is split.
const MOST_NAMES: usize = 64;
const MOST_BYTES: usize = 2048;

type PageId = u64;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Page {
    /// In a leaf, paths. Otherwise the bounds between children: `names[i]` is the least that child `i + 1` may hold.
    names: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    children: Vec<PageId>,
}

/// Where pages are kept.
pub trait Pages {
    fn load(&self, id: PageId) -> Result<Option<Arc<Page>>>;
    fn store(&mut self, id: PageId, page: &Page) -> Result<()>;
    fn discard(&mut self, id: PageId) -> Result<()>;
    fn unused_id(&mut self) -> Result<PageId>;
}

pub struct Query<'q> {
    /// Empty, or ends in a slash.
    pub folder: &'q str,
    pub after: &'q str,
    pub limit: usize,
    /// Show the paths inside folders instead of the folders.
    pub recursive: bool,
}

/// The way from the root to the leaf where a name belongs.
struct Descent {
    /// Each with the position of the child that was taken.
    parents: Vec<(PageId, Arc<Page>, usize)>,
    id: PageId,
    leaf: Arc<Page>,
}

pub fn insert(pages: &mut impl Pages, path: &str) -> Result<()> {
    let Descent { mut parents, mut id, leaf } = descend(pages, path)?;
    let Err(place) = leaf.search(path) else { return Ok(()) };
    let mut page = Arc::unwrap_or_clone(leaf);
    page.names.insert(place, path.into());
    while let Some((bound, right)) = page.split() {
        let right_id = store_new(pages, &right)?;
        if let Some((parent_id, parent, place)) = parents.pop() {
            pages.store(id, &page)?;
            (id, page) = (parent_id, Arc::unwrap_or_clone(parent));
            page.names.insert(place, bound);
            page.children.insert(place + 1, right_id);
        } else {
            page = Page { names: vec![bound], children: vec![store_new(pages, &page)?, right_id] };
        }
    }
    pages.store(id, &page)
}

/// Fills an empty tree, storing each page once. `paths` are in order.
pub fn build(pages: &mut impl Pages, paths: Vec<String>) -> Result<()> {
    fn store_under(parent: &mut Page, mut page: Page, pages: &mut impl Pages) -> Result<()> {
        let Some((bound, right)) = page.split() else {
            return store_new(pages, &page).map(|id| parent.children.push(id));
        };
        store_under(parent, page, pages)?;
        parent.names.push(bound);
        store_under(parent, right, pages)
    }
    let mut root = Page { names: paths, children: Vec::new() };
    while root.is_too_large() {
        let level = std::mem::take(&mut root);
        store_under(&mut root, level, pages)?;
    }
    pages.store(ROOT, &root)
}

pub fn remove(pages: &mut impl Pages, path: &str) -> Result<()> {
    let Descent { mut parents, mut id, leaf } = descend(pages, path)?;
    let Ok(place) = leaf.search(path) else { return Ok(()) };
    let mut page = Arc::unwrap_or_clone(leaf);
    page.names.remove(place);
    while page.names.is_empty() && page.children.is_empty() {
        pages.discard(id)?;
        let Some((parent_id, parent, place)) = parents.pop() else { return Ok(()) };
        (id, page) = (parent_id, Arc::unwrap_or_clone(parent));
        page.children.remove(place);
        if !page.names.is_empty() {
            page.names.remove(place.saturating_sub(1));
        }
    }
    pages.store(id, &page)
}

/// Names relative to the folder, in order. Those of folders end in a slash.
pub fn list(pages: &impl Pages, query: &Query<'_>) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let mut from = [query.folder, query.after].concat();
    loop {
        let descent = descend(pages, &from)?;
        for path in &descent.leaf.names {
            if *path < from {
                continue;
            }
            let Some(mut name) = path.strip_prefix(query.folder) else { return Ok(found) };
            if let Some(slash) = name.find('/').filter(|_| !query.recursive) {
                // Skips the folder's contents: `0` is the character after `/`.
                from = [query.folder, &name[..slash], "0"].concat();
                name = &name[..=slash];
            }
            if name > query.after {
                found.push(name.to_owned());
            }
            if found.len() >= query.limit {
                return Ok(found);
            }
        }
        match descent.parents.iter().rev().find_map(|(_, parent, place)| parent.names.get(*place)) {
            Some(next_leaf) => from = from.max(next_leaf.clone()),
            None => return Ok(found),
        }
    }
}

fn descend(pages: &impl Pages, name: &str) -> Result<Descent> {
    let (mut parents, mut id, mut page) = (Vec::new(), ROOT, pages.load(ROOT)?.unwrap_or_default());
    while !page.children.is_empty() {
        let place = page.names.partition_point(|bound| bound.as_str() <= name);
        let child = page.children[place];
        parents.push((id, page, place));
        (id, page) = (child, pages.load(child)?.ok_or_else(|| Error::internal("a page of secret names is missing"))?);
    }
    Ok(Descent { parents, id, leaf: page })
}

fn store_new(pages: &mut impl Pages, page: &Page) -> Result<PageId> {
    let id = pages.unused_id()?;
    pages.store(id, page).map(|()| id)
}

impl Page {
    fn search(&self, name: &str) -> Result<usize, usize> {
        self.names.binary_search_by(|own| own.as_str().cmp(name))
    }

    fn is_too_large(&self) -> bool {
        let (count, bytes) = (self.names.len(), self.names.iter().map(String::len).sum::<usize>());
        // However long the names are, each half must still branch.
        count > MOST_NAMES || bytes > MOST_BYTES && count >= 8
    }

    /// If it is too large, gives up its upper half and the bound between the halves.
    fn split(&mut self) -> Option<(String, Self)> {
        let middle = self.is_too_large().then_some(self.names.len() / 2)?;
        let mut names = self.names.split_off(middle);
        if self.children.is_empty() {
            return Some((names[0].clone(), Self { names, children: Vec::new() }));
        }
        Some((names.remove(0), Self { names, children: self.children.split_off(middle + 1) }))
    }
}

impl Pages for Storage<'_, '_> {
    fn load(&self, id: PageId) -> Result<Option<Arc<Page>>> {
        self.get(&key(id))
    }

    fn store(&mut self, id: PageId, page: &Page) -> Result<()> {
        self.put(&key(id), page)
    }

    fn discard(&mut self, id: PageId) -> Result<()> {
        self.delete(&key(id))
    }

    fn unused_id(&mut self) -> Result<PageId> {
        let key = key("last");
        let id = self.get::<PageId>(&key)?.map_or(ROOT, |last| *last) + 1;
        self.put(&key, &id).map(|()| id)
    }
}

fn key(name: impl std::fmt::Display) -> String {
    format!("v2/names/{name}")
}

#[cfg(test)]
#[path = "names_tests.rs"]
mod tests;
