//! Logins that report groups, which no auth method does yet, and the directory's indexes.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use strongroom_store::{Reader, Store};

use super::aliases::Owner;
use super::directory::{Directory, Writing};
use super::record::{Alias, Entity, EntityDetails, Group, GroupDetails, GroupType};
use super::{Identity, is_template_parameter, on_login, refresh_groups};
use crate::backend::{self, Error, Result, Time};
use crate::barrier::{Barrier, Keyring};
use crate::mount::{self, Mount};
use crate::storage::keys::ROOT_NAMESPACE;
use crate::storage::{Cache, Transaction};

/// One transaction, and a clock that moves at each login.
struct World<'t> {
    txn: Transaction<'t>,
    now: Time,
}

fn in_world(test: impl FnOnce(&mut World<'_>)) {
    let (view, barrier) = (Store::in_memory().unwrap().view(), Barrier::new(&Keyring::generate().unwrap()).unwrap());
    let cache = Cache::new(0);
    let mut txn = Transaction::writable(Reader::new(&view), &barrier, &cache);
    mount::install_builtin(&mut txn, ROOT_NAMESPACE).unwrap();
    test(&mut World { txn, now: Time::default() });
}

impl<'t> World<'t> {
    fn directory(&mut self) -> Writing<'_, 't> {
        Directory::new(&mut self.txn, ROOT_NAMESPACE)
    }

    fn mount(&self, accessor: &str) -> Mount {
        let mut mount = (*mount::serving(&self.txn, ROOT_NAMESPACE, mount::TOKEN_PATH).unwrap().unwrap()).clone();
        (mount.accessor, mount.path) = (accessor.into(), format!("auth/{accessor}/"));
        mount
    }

    fn log_in(&mut self, accessor: &str, name: &str, groups: Option<&[&str]>) -> Result<String> {
        self.now = self.now.plus(Duration::from_secs(1));
        let (mount, alias) = (self.mount(accessor), backend::Alias { name: name.into(), ..backend::Alias::default() });
        let groups: Option<Vec<_>> = groups.map(|names| names.iter().map(|name| name.to_string()).collect());
        on_login(&mut self.txn, &mount, &alias, groups.as_deref(), self.now)
    }

    /// Its name is also that of its policy, and of its alias if it is external.
    fn group(&mut self, name: &str, accessor: Option<&str>, parents: &[&Group]) -> Group {
        if let Some(mount) = accessor.map(|accessor| self.mount(accessor)) {
            mount::update(&mut self.txn, &mount).unwrap();
        }
        let mut group = Group::new(name.into(), self.now);
        group.policies = vec![name.into()];
        group.aliases.extend(accessor.map(|accessor| Alias::new(name, accessor, self.now)));
        group.details.kind = if accessor.is_some() { GroupType::External } else { GroupType::Internal };
        parents.iter().for_each(|parent| group.join(parent));
        self.directory().save(group.clone()).unwrap();
        group
    }

    fn identity(&self, id: &str) -> Identity {
        Identity::load(&self.txn, ROOT_NAMESPACE, id).unwrap().unwrap()
    }

    fn change(&mut self, id: &str, change: impl FnOnce(&mut Writing<'_, '_>, &mut Entity)) {
        let (mut entity, mut directory) = (self.identity(id).entity.edit(self.now), self.directory());
        change(&mut directory, &mut entity);
        directory.save(entity).unwrap();
    }
}

#[tokio::test]
async fn a_login_decides_the_external_groups_of_its_own_mount() {
    in_world(|world| {
        let (all, staff) = (world.group("all", None, &[]), world.group("staff", None, &[]));
        let dev = world.group("dev", Some("ldap"), &[&all]);
        world.group("ops", Some("ldap"), &[&all]);
        world.group("web", Some("oidc"), &[]);
        let id = world.log_in("ldap", "ann", Some(&["DEV", "web", "staff", "unknown"])).unwrap();
        assert_eq!(world.identity(&id).policies(), ["all", "dev"]);
        assert_eq!(world.directory().member_ids::<EntityDetails>(&dev).unwrap(), [id.as_str()]);

        world.change(&id, |_, entity| {
            entity.join(&staff);
            entity.set_alias(Alias::new("a@example.com", "oidc", Time::default()));
        });
        assert_eq!(world.log_in("oidc", "a@example.com", Some(&["web"])).unwrap(), id);
        assert_eq!(world.log_in("ldap", "Ann", Some(&["ops"])).unwrap(), id);
        assert_eq!(world.identity(&id).policies(), ["all", "ops", "staff", "web"]);
        assert_eq!(world.directory().count_members::<EntityDetails>(&dev).unwrap(), 0);

        world.log_in("ldap", "ann", None).unwrap();
        assert_eq!(world.identity(&id).policies(), ["all", "ops", "staff", "web"]);
        let ldap = world.mount("ldap");
        refresh_groups(&mut world.txn, &ldap, &id, &[], world.now).unwrap();
        assert_eq!(world.identity(&id).policies(), ["staff", "web"]);
    });
}

#[tokio::test]
async fn a_login_that_tells_nothing_new_saves_nothing_and_a_disabled_entity_is_refused() {
    in_world(|world| {
        let [_, gone] = ["dev", "gone"].map(|name| world.group(name, Some("ldap"), &[]));
        let id = world.log_in("ldap", "ann", Some(&["dev", "gone"])).unwrap();
        let saved = world.identity(&id).entity.updated;
        world.directory().remove(&gone).unwrap();
        world.log_in("ldap", "ANN", Some(&["gone", "dev", "dev"])).unwrap();
        assert_eq!(world.identity(&id).entity.updated, saved);
        assert_ne!(world.log_in("other", "ann", None).unwrap(), id);

        world.change(&id, |_, entity| entity.details.disabled = true);
        assert_eq!(world.log_in("ldap", "ann", None), Err(Error::PermissionDenied));
    });
}

#[tokio::test]
async fn memberships_from_logins_go_with_either_alias_and_with_the_mount() {
    in_world(|world| {
        let mut dev = world.group("dev", Some("ldap"), &[]);
        // More than are counted, or deleted, one by one.
        let ids: Vec<_> = (0..300).map(|n| world.log_in("ldap", &n.to_string(), Some(&["dev"])).unwrap()).collect();
        world.change(&ids[0], |directory, entity| {
            let alias = entity.aliases[0].clone();
            EntityDetails::release(directory, entity, &alias).unwrap();
        });
        let ldap = world.mount("ldap");
        refresh_groups(&mut world.txn, &ldap, &ids[0], &["dev".into()], world.now).unwrap();
        assert!(world.identity(&ids[0]).policies().is_empty());
        assert_eq!(world.directory().count_members::<EntityDetails>(&dev).unwrap(), 299);

        let alias = dev.aliases[0].clone();
        GroupDetails::release(&mut world.directory(), &mut dev, &alias).unwrap();
        dev.set_alias(alias);
        world.directory().save(dev.clone()).unwrap();
        assert!(world.identity(&ids[1]).policies().is_empty());
        assert!(world.directory().scan("member/", None, 1).unwrap().is_empty());
        world.log_in("ldap", "1", Some(&["dev"])).unwrap();
        assert_eq!(world.directory().member_ids::<EntityDetails>(&dev).unwrap(), [ids[1].as_str()]);

        assert_eq!(world.identity(&ids[1]).policies(), ["dev"]);
        mount::forget(&mut world.txn, &ldap).unwrap();
        assert!(world.identity(&ids[1]).policies().is_empty());
    });
}

#[tokio::test]
async fn keys_name_nobody_and_a_deletion_leaves_none() {
    in_world(|world| {
        let group = world.group("planted-group", Some("ldap"), &[]);
        let id = world.log_in("ldap", "planted-user", Some(&["planted-group"])).unwrap();
        world.change(&id, |_, entity| {
            entity.name = "planted-entity".into();
            entity.details.merged_ids.push("former".into());
        });
        let entity = world.identity("former").entity;
        let mut directory = world.directory();
        let keys = directory.scan("", None, 99).unwrap();
        assert!(keys.len() == 10 && !keys.concat().contains("planted"), "{keys:?}");
        directory.remove(&group).unwrap();
        directory.remove(&entity).unwrap();
        assert_eq!(directory.scan("", None, 99).unwrap(), [""; 0]);
    });
}

#[tokio::test]
async fn parameters_give_one_text_or_none() {
    in_world(|world| {
        let mut team = world.group("Team.EU", None, &[]);
        team.metadata.insert("cost.centre".into(), "7".into());
        world.directory().save(team.clone()).unwrap();
        world.group("dev", Some("ldap"), &[&team]);
        world.group("other", None, &[]);
        let id = world.log_in("ldap", "ann", Some(&["dev"])).unwrap();
        world.change(&id, |_, entity| {
            entity.metadata.insert("blank".into(), String::new());
            entity.aliases[0].custom_metadata.insert("desk".into(), "a/*".into());
        });
        let identity = world.identity(&id);
        for (parameter, expected) in [
            ("entity.id", Some(id.as_str())),
            ("entity.metadata.blank", None),
            ("entity.aliases.ldap.name", Some("ann")),
            ("entity.aliases.oidc.name", None),
            ("entity.aliases.ldap.custom_metadata.desk", Some("a/*")),
            ("entity.aliases.ldap.metadata.desk", None),
            ("groups.names.team.eu.id", Some(&team.id)),
            ("groups.names.Team.EU.metadata.cost.centre", Some("7")),
            (&format!("groups.ids.{}.name", team.id), Some("Team.EU")),
            ("groups.names.other.id", None),
        ] {
            let parameter = format!("identity.{parameter}");
            assert!(is_template_parameter(&parameter), "{parameter}");
            assert_eq!(identity.text(&parameter).as_deref(), expected, "{parameter}");
        }
        for refused in ["entity.metadata", "entity.metadata.", "entity.groups.ids", "entity.aliases.ldap.custom_id"] {
            assert!(!is_template_parameter(&format!("identity.{refused}")), "{refused}");
        }
    });
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_parameter_ends_in_a_field_or_a_key(
        text in r"identity\.(entity|groups)\.(aliases\.|names\.|ids\.)?(id|name|metadata|custom_|é|\.){0,5}",
    ) {
        let has_key = text.split_once("metadata.").is_some_and(|(_, key)| !key.is_empty());
        prop_assert!(!is_template_parameter(&text) || has_key || text.ends_with(".id") || text.ends_with(".name"));
    }
}
