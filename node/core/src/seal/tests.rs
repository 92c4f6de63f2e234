use std::time::Duration;

use strongroom_store::{Change, Member, Observer, Store};

use super::*;
use crate::storage::encode;
use crate::time::Time;

const ONE: SealConfig = SealConfig { shares: 1, threshold: 1 };

fn key() -> Key {
    Key::generate().unwrap()
}

fn next(keys: &Keys, record: Result<SealRecord>) -> Keys {
    keys.follow(&record.unwrap().encode().unwrap()).unwrap()
}

fn rotated(keys: &Keys) -> Keys {
    let mut keyring = keys.keyring.clone();
    keyring.add_term().unwrap();
    next(keys, keys.with_keyring(&keyring))
}

/// Runs `check` in a transaction of a new cluster that has counted `used` encryptions.
fn with_usage(rotation: RotationConfig, used: Option<u64>, check: impl FnOnce(&Keys, &mut Transaction<'_>)) {
    let mut keys = Keys::generate(&NewLock::shamir(ONE, &key()), &key()).unwrap();
    keys.keyring.rotation = rotation;
    let (view, barrier, cache) =
        (Store::in_memory().unwrap().view(), Barrier::new(&keys.keyring).unwrap(), Cache::new(0));
    let mut txn = Transaction::writable(Reader::new(&view), &barrier, &cache);
    if let Some(used) = used {
        let stored = [[1, 0, 0, 0, 1, 0, 0, 0, 0].as_slice(), &used.to_be_bytes()].concat();
        txn.put_unencrypted(keys::KEY_USAGE, stored).unwrap();
    }
    check(&keys, &mut txn);
}

#[tokio::test]
async fn the_write_that_reaches_a_limit_rotates_the_key() {
    let (usual, off) = (RotationConfig::default(), RotationConfig { enabled: false, max_operations: 1, interval: 0 });
    let limited = RotationConfig { max_operations: 1_000_000, ..usual };
    for (config, used, rotates) in [
        (limited, Some(999_997), false),
        (limited, Some(999_998), true),
        (usual, Some(MOST_ENCRYPTIONS - 3), false),
        (usual, Some(MOST_ENCRYPTIONS - 2), true),
        (off, Some(5), false),
        (off, Some(MOST_ENCRYPTIONS - 2), true),
        (RotationConfig { interval: 86_400, ..usual }, Some(0), false),
        (usual, None, true),
    ] {
        with_usage(config, used, |keys, txn| {
            txn.put("a", &()).and_then(|()| txn.put("b", &())).and_then(|()| count_encryptions(keys, txn)).unwrap();
            let after = txn.written(keys::SEAL).flatten().map(|record| keys.follow(record).unwrap());
            assert_eq!(after.as_ref().map(|after| after.keyring.term()), rotates.then_some(2), "{used:?}");
            let expected = if rotates { 0 } else { used.unwrap() + 2 };
            assert_eq!(encryptions(after.as_ref().unwrap_or(keys), txn).unwrap(), expected);
        });
    }
}

/// Also shows that a keyring from before there were rotation settings opens.
#[tokio::test]
async fn a_key_older_than_the_interval_is_rotated() {
    #[derive(serde::Serialize)]
    struct Term {
        key: Key,
        installed: Time,
    }
    #[derive(serde::Serialize)]
    struct FirstKeyring {
        terms: Vec<Term>,
        hash_key: Key,
    }
    with_usage(RotationConfig::default(), Some(0), |keys, txn| {
        let installed = Time::now().minus(Duration::from_secs(86_401));
        let first = FirstKeyring { terms: vec![Term { key: key(), installed }], hash_key: key() };
        let mut keyring: Keyring = decode(&encode(&first).unwrap()).unwrap();
        for (interval, rotates) in [(0, false), (90_000, false), (86_400, true)] {
            keyring.rotation.interval = interval;
            txn.put("a", &()).unwrap();
            count_encryptions(&next(keys, keys.with_keyring(&keyring)), txn).unwrap();
            assert_eq!(txn.has_changed(keys::SEAL), rotates);
        }
    });
}

#[test]
fn old_keys_lead_to_new_ones_only_through_the_handovers() {
    let (first_shares, second_shares, third_shares, cluster) = (key(), key(), key(), Cluster::generate(None).unwrap());
    let first = Keys::generate(&NewLock::shamir(ONE, &first_shares), &cluster.join_key).unwrap();
    let second = next(&first, first.rekeyed(&NewLock::shamir(ONE, &second_shares)));
    let third = rotated(&next(&second, second.rekeyed(&NewLock::shamir(ONE, &third_shares))));
    let opening = [&first_shares, &second_shares, &third_shares].map(|shares| third.record.recognises(shares));
    assert_eq!(opening, [false, false, true]);

    let (with, without) = (third.record.encode().unwrap(), third.record.clone().without_handovers().encode().unwrap());
    for old in [&first, &second] {
        assert_eq!(old.follow(&with).unwrap().keyring.term(), 2);
        assert!(old.follow(&without).is_none());
        let join_key = old.join_key(&cluster).unwrap();
        assert_ne!(join_key.expose(), third.join_key(&cluster).unwrap().expose());
        assert!(third.join_keys(&cluster).unwrap().iter().any(|known| known.expose() == join_key.expose()));
    }
    assert!(third.follow(&without).is_some());
}

#[tokio::test]
async fn a_rotation_that_does_not_commit_installs_no_key() {
    let store = Store::in_memory().unwrap();
    let seal = OpenSeal::new(Keys::generate(&NewLock::shamir(ONE, &key()), &key()).unwrap(), 0).unwrap();
    let (view, cache) = (store.view(), Arc::new(Cache::new(0)));
    let mut txn = Transaction::writable(Reader::new(&view), &seal.barrier, &cache);
    let mut attempt = || {
        rotate(&seal.keys_in(&txn).unwrap(), &mut txn).unwrap();
        (seal.keys_in(&txn).unwrap(), txn.take_changes())
    };
    let ((dropped, _), (kept, changes)) = (attempt(), attempt());
    assert_eq!((dropped.keyring.term(), kept.keyring.term(), seal.keys().keyring.term()), (2, 2, 1));
    assert_eq!(seal.barrier.seal_token(b"").unwrap()[..4], [0, 0, 0, 1]);

    let listeners = open::Listeners(Arc::downgrade(&seal), cache.clone());
    listeners.changing(1, Change::Put { key: keys::SEAL, value: changes.get(keys::SEAL).flatten().unwrap() });
    let opens = |keys: &Keys| seal.ciphers_at(&view).decrypt("a", &keys.ciphers.encrypt("a", b"").unwrap()).is_ok();
    assert_eq!((opens(&dropped), opens(&kept)), (false, true));

    let mut foreign = strongroom_store::Changes::default();
    foreign.put(
        keys::SEAL.into(),
        Keys::generate(&NewLock::shamir(ONE, &key()), &key()).unwrap().record.encode().unwrap().into(),
    );
    store.found_cluster(Member::default(), &foreign).unwrap();
    listeners.replacing(&store.view());
    assert_eq!((seal.opens(&view), seal.opens(&store.view())), (true, false));
}

fn auto_lock(recovery_key: &Key, emergency: bool) -> NewLock {
    let (name, seal_key) = (lock::SealName { kind: "static".into(), key: "a".into() }, key());
    let blob = crate::kms::Blob { key_id: "a".into(), ciphertext: Vec::new() };
    let auto = AutoLock::new(name, blob, recovery_key, emergency.then_some(&seal_key)).unwrap();
    NewLock { config: ONE, auto: Some(auto), seal_key }
}

#[test]
fn a_recovery_key_opens_nothing_without_the_emergency_unseal_and_cannot_be_swapped_on_disk() {
    let recovery_key = key();
    for emergency in [false, true] {
        let lock = auto_lock(&recovery_key, emergency);
        let keys = Keys::generate(&lock, &key()).unwrap();
        let record = &keys.record;
        assert!(record.recognises(&recovery_key) && !record.recognises(&lock.seal_key));
        assert!(record.unlock(&recovery_key).is_err() && record.open_join_key(&recovery_key).is_none());
        let seal_key = lock.auto.as_ref().unwrap().open_in_emergency(&recovery_key);
        assert_eq!(seal_key.is_some_and(|seal_key| record.unlock(&seal_key).is_ok()), emergency);

        let (mut other_holders, mut other_threshold) = (record.clone(), record.clone());
        other_holders.auto = auto_lock(&key(), false).auto;
        other_threshold.config.threshold += 1;
        for altered in [other_holders, other_threshold] {
            assert!(altered.unlock(&lock.seal_key).is_err() && keys.earlier(altered).is_err());
        }
    }
}

/// Releases without auto seals read format 1, and refuse any other by its number.
#[test]
fn a_record_has_the_second_format_only_while_it_is_under_an_auto_seal() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Marked {
        format: u32,
    }
    let shamir = Keys::generate(&NewLock::shamir(ONE, &key()), &key()).unwrap();
    let auto = next(&shamir, shamir.rekeyed(&auto_lock(&key(), false)));
    let back = next(&auto, auto.rekeyed(&NewLock::shamir(ONE, &key())));
    let format = |keys: &Keys| decode::<Marked>(&keys.record.encode().unwrap()).unwrap().format;
    assert_eq!([&shamir, &auto, &back].map(format), [1, 2, 1]);
    let newer = SealRecord::decode(&encode(&Marked { format: 3 }).unwrap());
    assert!(newer.is_err_and(|refusal| refusal.to_string().contains("format 3")));
}
