//! A key's life: creation, settings, rotation, trimming and deletion.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde::Deserialize;
use strongroom_core::backend::{Call, Error, NoInput, Page, Reply, Result, Span};

use super::key::{KEYS, Key};
use super::kind::Kind;
use super::shown::describe;
use super::sign::Context;
use super::version::{HMAC_KEY_SIZES, Version};

/// The leader keeps only so many appointments at once, and leases must expire while RSA keys are being made.
const MOST_SLOW_ROTATIONS: usize = 4;
/// Each scheduled rotation that awaits an RSA key holds a clone.
static SLOW_ROTATIONS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// What a key is given when it is created or imported.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Birth {
    #[serde(rename = "type")]
    kind: String,
    derived: bool,
    convergent_encryption: bool,
    exportable: bool,
    allow_plaintext_backup: bool,
    auto_rotate_period: Span,
}

#[derive(Deserialize)]
pub struct Size {
    #[serde(default)]
    key_size: usize,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct External {
    managed_key_name: String,
    managed_key_id: String,
    external_key_ref: String,
}

#[derive(Deserialize)]
pub struct Change {
    min_decryption_version: Option<u32>,
    min_encryption_version: Option<u32>,
    deletion_allowed: Option<bool>,
    exportable: Option<bool>,
    allow_plaintext_backup: Option<bool>,
    auto_rotate_period: Option<Span>,
}

#[derive(Deserialize)]
pub struct Trim {
    min_available_version: u32,
}

impl Birth {
    pub fn key(&self, name: &str) -> Result<Key> {
        Ok(Key {
            derived: self.derived,
            convergent: self.convergent_encryption,
            exportable: self.exportable,
            allow_plaintext_backup: self.allow_plaintext_backup,
            rotation_period: period(self.auto_rotate_period),
            ..Key::new(name, Kind::named(&self.kind)?)
        })
    }
}

impl External {
    fn refuse(&self) -> Result<()> {
        let is_given = [&self.managed_key_name, &self.managed_key_id, &self.external_key_ref].map(|it| !it.is_empty());
        Error::refuse_if([(is_given.contains(&true), "managed keys and external keys are not supported")])
    }
}

pub fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    Reply::keys(&call.storage().list(KEYS, page.after(), page.limit())?)
}

pub fn read(call: &mut Call<'_, '_>, given: Context) -> Result<Reply> {
    let key = Key::named(call)?.ok_or(Error::NotFound)?;
    describe(call, &key, &given.context)
}

pub fn create(call: &mut Call<'_, '_>, (birth, Size { key_size }, external): (Birth, Size, External)) -> Result<Reply> {
    external.refuse()?;
    let mut key = birth.key(call.param("name"))?;
    key.check()?;
    let is_hmac = key.kind.is_hmac();
    Error::refuse_if([
        (is_hmac && !HMAC_KEY_SIZES.contains(&key_size), "'key_size' must be from 32 to 512 bytes for an HMAC key"),
        (!is_hmac && key_size != 0, "'key_size' is only for keys of type hmac"),
    ])?;
    if let Some(existing) = Key::named(call)? {
        return Ok(describe(call, &existing, "")?.warn("the key already existed, and is unchanged"));
    }
    let version = generate(call, key.kind, key_size)?;
    key.add(call, &version)?;
    describe(call, &key, "")
}

pub fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let key = Key::to_change(call)?;
    Error::refuse_if([(!key.deletion_allowed, "deletion is not allowed for this key: see 'deletion_allowed'")])?;
    key.remove(call).map(|()| Reply::empty())
}

pub fn configure(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let mut key = Key::to_change(call)?;
    key.min_decryption = change.min_decryption_version.unwrap_or(key.min_decryption).max(1);
    key.min_encryption = change.min_encryption_version.unwrap_or(key.min_encryption);
    key.deletion_allowed = change.deletion_allowed.unwrap_or(key.deletion_allowed);
    key.rotation_period = change.auto_rotate_period.map_or(key.rotation_period, period);
    let mut warnings = Vec::new();
    for (name, setting, asked) in [
        ("exportable", &mut key.exportable, change.exportable),
        ("allow_plaintext_backup", &mut key.allow_plaintext_backup, change.allow_plaintext_backup),
    ] {
        if *setting && asked == Some(false) {
            warnings.push(format!("'{name}' stays true: once it is set, it cannot be unset"));
        }
        *setting |= asked == Some(true);
    }
    key.save(call)?;
    Ok(describe(call, &key, "")?.warn_if(warnings))
}

pub fn rotate(call: &mut Call<'_, '_>, external: External) -> Result<Reply> {
    external.refuse()?;
    let mut key = Key::to_change(call)?;
    add_version(call, &mut key)?;
    describe(call, &key, "")
}

pub fn rotate_if_due(call: &mut Call<'_, '_>, name: &str) -> Result<()> {
    let Some(mut key) = Key::load(&call.storage(), name)?.map(Arc::unwrap_or_clone) else { return Ok(()) };
    match key.rotation_due {
        Some(due) if due <= call.now() && key.kind.is_rsa() => rotate_in_turn(call, key),
        Some(due) if due <= call.now() => add_version(call, &mut key),
        // If the clock has been set back, this was the key's own appointment, and is needed again.
        Some(due) => call.schedule(due, name),
        None => Ok(()),
    }
}

fn rotate_in_turn(call: &mut Call<'_, '_>, mut key: Key) -> Result<()> {
    let (kind, place) = (key.kind, SLOW_ROTATIONS.clone());
    if call.finished::<Version>(kind.name).is_none() && Arc::strong_count(&place) > 1 + MOST_SLOW_ROTATIONS {
        return call.schedule(call.now().plus(Duration::from_millis(rand::random_range(1000..5000))), &key.name);
    }
    call.compute_apart(kind.name, move || (Version::generate(kind, 0), place).0)?;
    // It finds the key that has just been made.
    add_version(call, &mut key)
}

pub fn trim(call: &mut Call<'_, '_>, Trim { min_available_version: first }: Trim) -> Result<Reply> {
    let mut key = Key::to_change(call)?;
    let doomed = *key.kept().start()..first;
    Error::refuse_if([(first < doomed.start, "'min_available_version' must be positive, and cannot be lowered")])?;
    key.min_available = first;
    key.save(call)?;
    key.delete_versions(&mut call.storage(), doomed)?;
    describe(call, &key, "")
}

fn add_version(call: &mut Call<'_, '_>, key: &mut Key) -> Result<()> {
    Error::refuse_if([(!key.may_rotate(), "the key was imported without 'allow_rotation', so it cannot be rotated")])?;
    let hmac_size = key.version(&call.storage(), key.latest)?.hmac_key.len();
    let version = generate(call, key.kind, hmac_size)?;
    key.imported = false;
    key.add(call, &version)
}

/// New material depends on nothing but its type, so rotations that race do not repeat their work.
pub fn generate(call: &Call<'_, '_>, kind: Kind, hmac_size: usize) -> Result<Arc<Version>> {
    let generate = move || Version::generate(kind, hmac_size);
    if kind.is_rsa() { call.compute_apart(kind.name, generate) } else { generate().map(Arc::new) }
}

fn period(given: Span) -> Duration {
    Duration::from_secs(given.whole_seconds())
}
