use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Default)]
struct Counted {
    pages: BTreeMap<PageId, Arc<Page>>,
    last_id: PageId,
    loads: Cell<usize>,
    names_stored: usize,
}

impl Pages for Counted {
    fn load(&self, id: PageId) -> Result<Option<Arc<Page>>> {
        self.loads.update(|loads| loads + 1);
        Ok(self.pages.get(&id).cloned())
    }

    fn store(&mut self, id: PageId, page: &Page) -> Result<()> {
        self.names_stored += page.names.len();
        self.pages.insert(id, Arc::new(page.clone()));
        Ok(())
    }

    fn discard(&mut self, id: PageId) -> Result<()> {
        self.pages.remove(&id);
        Ok(())
    }

    fn unused_id(&mut self) -> Result<PageId> {
        self.last_id += 1;
        Ok(self.last_id)
    }
}

#[test]
fn a_large_folder_makes_neither_writes_nor_pages_dearer() {
    let mut pages = Counted::default();
    for number in 0..20_000 {
        insert(&mut pages, &format!("big/{:05}", number * 7919 % 20_000)).unwrap();
    }
    assert!(pages.names_stored / 20_000 <= MOST_NAMES);

    pages.loads.set(0);
    let query = Query { folder: "big/", after: "12344", limit: 2, recursive: false };
    assert_eq!(list(&pages, &query).unwrap(), ["12345", "12346"]);
    assert_eq!(list(&pages, &Query { folder: "", after: "", ..query }).unwrap(), ["big/"]);
    assert!(pages.loads.get() <= 12, "{} pages were read", pages.loads.get());
}

fn expected(paths: &BTreeSet<String>, query: &Query<'_>) -> Vec<String> {
    let inside = paths.iter().filter_map(|path| path.strip_prefix(query.folder));
    let names: BTreeSet<_> =
        inside.filter_map(|name| if query.recursive { Some(name) } else { name.split_inclusive('/').next() }).collect();
    names.into_iter().filter(|name| *name > query.after).take(query.limit).map(String::from).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 48, ..ProptestConfig::default() })]

    /// Long paths make small pages, and so tall trees.
    #[test]
    fn listings_agree_with_a_sorted_set(
        changes in prop::collection::vec(("([-0é]/){0,2}[-0é]{1,2}", prop::bool::weighted(0.6)), 0..600),
        imported in prop_oneof![Just(0), 1..300_usize],
        padding in prop_oneof![Just(0), Just(400)],
        queries in prop::collection::vec(("([-0é]/){0,2}", "[-0é/]{0,3}", 1..40_usize, any::<bool>()), 30),
    ) {
        let mut changes = changes.into_iter().map(|(path, present)| (path + &"-".repeat(padding), present));
        let mut paths: BTreeSet<_> = changes.by_ref().take(imported).map(|(path, _)| path).collect();
        let mut pages = Counted::default();
        if !paths.is_empty() {
            build(&mut pages, paths.iter().cloned().collect()).unwrap();
        }
        for (path, present) in changes {
            if present {
                insert(&mut pages, &path).unwrap();
                paths.insert(path);
            } else {
                remove(&mut pages, &path).unwrap();
                paths.remove(&path);
            }
        }
        for (folder, after, limit, recursive) in &queries {
            let query = Query { folder, after, limit: *limit, recursive: *recursive };
            prop_assert_eq!(list(&pages, &query).unwrap(), expected(&paths, &query));
        }
        for path in &paths {
            remove(&mut pages, path).unwrap();
        }
        prop_assert!(pages.pages.is_empty());
    }
}
