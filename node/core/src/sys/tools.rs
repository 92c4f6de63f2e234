//! `sys/tools`: random bytes and hashes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use sha2::Digest;
use zeroize::Zeroizing;

use crate::backend::Operation::Write;
use crate::backend::{Call, Error, Reply, Result, Route};

/// Vault's limit.
const MOST_RANDOM_BYTES: usize = 128 << 10;
const USUAL_RANDOM_BYTES: i64 = 32;

/// Longer inputs are hashed outside the request's transaction.
const QUICKLY_HASHED: usize = 64 << 10;

type Hash = fn(&[u8]) -> Vec<u8>;

const HASHES: [(&str, Hash); 8] = [
    ("sha2-224", sum::<sha2::Sha224>),
    ("sha2-256", sum::<sha2::Sha256>),
    ("sha2-384", sum::<sha2::Sha384>),
    ("sha2-512", sum::<sha2::Sha512>),
    ("sha3-224", sum::<sha3::Sha3_224>),
    ("sha3-256", sum::<sha3::Sha3_256>),
    ("sha3-384", sum::<sha3::Sha3_384>),
    ("sha3-512", sum::<sha3::Sha3_512>),
];

pub(crate) fn routes() -> Vec<Route> {
    spelt(|pattern| pattern)
}

/// `random` and `hash`, for the top of a mount.
pub fn for_engines() -> Vec<Route> {
    spelt(|pattern| pattern.trim_start_matches("tools/"))
}

fn spelt(spell: fn(&'static str) -> &'static str) -> Vec<Route> {
    let route = |pattern, summary| Route::new(spell(pattern), summary);
    let routes = [
        route("tools/random", "Gives random bytes.").on(Write, |_, wish| random(wish, None, None)),
        route("tools/random/{source}", "Gives random bytes from a source, or this many of them.")
            .on(Write, random_by_source_or_count),
        route("tools/random/{source}/{urlbytes}", "Gives this many random bytes from a source.")
            .on(Write, |call, wish| random(wish, Some(call.param("source")), Some(call.param("urlbytes")))),
        route("tools/hash", "Hashes base64-encoded input.").on(Write, |call, input| hash(call, input, None)),
        route("tools/hash/{urlalgorithm}", "Hashes base64-encoded input with this algorithm.")
            .on(Write, |call, input| hash(call, input, Some(call.param("urlalgorithm")))),
    ];
    routes.map(Route::computes).into()
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Base64,
    Hex,
}

impl Format {
    fn encode(self, bytes: &[u8]) -> Zeroizing<String> {
        Zeroizing::new(match self {
            Self::Base64 => STANDARD.encode(bytes),
            Self::Hex => hex::encode(bytes),
        })
    }
}

#[derive(Deserialize)]
struct RandomWish {
    bytes: Option<i64>,
    format: Option<Format>,
    source: Option<String>,
}

fn random_by_source_or_count(call: &mut Call<'_, '_>, wish: RandomWish) -> Result<Reply> {
    match call.param("source") {
        source if source.starts_with(char::is_alphabetic) => random(wish, Some(source), None),
        count => random(wish, None, Some(count)),
    }
}

fn random(wish: RandomWish, source: Option<&str>, count: Option<&str>) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        random_bytes: Zeroizing<String>,
    }
    let warning = match source.or(wish.source.as_deref()).unwrap_or_default() {
        "" | "platform" | "all" => None,
        "seal" => Some("the seal has no source of entropy, so these bytes are from the platform".into()),
        _ => return Err(Error::invalid("'source' must be platform, seal or all")),
    };
    let count = count.map_or(Some(wish.bytes.unwrap_or(USUAL_RANDOM_BYTES)), |count| count.parse().ok());
    let count = count.and_then(|count| usize::try_from(count).ok()).filter(|n| (1..=MOST_RANDOM_BYTES).contains(n));
    let count = count.ok_or_else(|| Error::Invalid(format!("'bytes' must be from 1 to {MOST_RANDOM_BYTES}")))?;
    let mut bytes = Zeroizing::new(vec![0_u8; count]);
    rand::fill(bytes.as_mut_slice());
    Ok(Reply::data(&Shown { random_bytes: wish.format.unwrap_or(Format::Base64).encode(&bytes) })?.warn_if(warning))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct HashInput {
    input: Zeroizing<String>,
    algorithm: Option<String>,
    format: Option<Format>,
}

fn hash(call: &mut Call<'_, '_>, given: HashInput, algorithm: Option<&str>) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        sum: Zeroizing<String>,
    }
    let name = algorithm.or(given.algorithm.as_deref()).unwrap_or("sha2-256");
    let (_, hash) = HASHES.into_iter().find(|(known, _)| *known == name).ok_or_else(|| {
        Error::Invalid(format!("unsupported algorithm; use one of {}", HASHES.map(|(name, _)| name).join(", ")))
    })?;
    let is_quick = given.input.len() <= QUICKLY_HASHED;
    let work = move || {
        // The `base64` command breaks its lines.
        let joined = Zeroizing::new(given.input.replace(['\r', '\n'], ""));
        let input = STANDARD.decode(&*joined).map_err(|_| Error::invalid("unable to decode 'input' as base64"))?;
        Ok(hash(&Zeroizing::new(input)))
    };
    let sum = if is_quick { work()?.into() } else { call.compute("hash", work)? };
    Reply::data(&Shown { sum: given.format.unwrap_or(Format::Hex).encode(&sum) })
}

fn sum<D: Digest>(input: &[u8]) -> Vec<u8> {
    D::digest(input).to_vec()
}
