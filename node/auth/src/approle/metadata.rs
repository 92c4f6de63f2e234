//! A secret ID's `metadata`, which comes as text: a JSON object of strings or `a=b,c=d`, either of them in base64 too.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use strongroom_core::backend::{Error, Result};

type Metadata = BTreeMap<String, String>;

pub fn parse(text: &str) -> Result<Metadata> {
    let refuse = |cause| Error::Invalid(format!("failed to parse metadata: {cause}"));
    let decoded = STANDARD.decode(text.trim()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let metadata = match decoded.as_deref().unwrap_or(text).trim() {
        "" | "null" => Some(Metadata::new()),
        json if json.starts_with('{') => serde_json::from_str(json).ok(),
        pairs => pairs.split(',').map(pair).collect(),
    };
    let metadata = metadata.ok_or_else(|| refuse("expected a JSON object of strings, or key=value pairs"))?;
    if metadata.iter().any(|(key, value)| key.is_empty() || value.is_empty()) {
        return Err(refuse("keys and values cannot be empty"));
    }
    Ok(metadata)
}

fn pair(text: &str) -> Option<(String, String)> {
    text.split_once('=').map(|(key, value)| (key.trim().into(), value.trim().into()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_refusal_quotes_nothing() {
        assert_eq!(parse(" "), Ok(Metadata::new()));
        for text in ["hush", r#"{"hush":1}"#, r#"{"hush":""}"#, r#"{"hush""#, r#"["hush"]"#, "a=b,hush", "=hush"] {
            assert!(!parse(text).unwrap_err().to_string().contains("hush"), "{text}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_spelling_gives_the_same(metadata in prop::collection::btree_map("[a-zA-Z]{1,4}", "[a-zé=]{0,4}x", 0..4)) {
            let pairs: Vec<_> = metadata.iter().map(|(key, value)| format!("{key}={value}")).collect();
            for text in [serde_json::to_string(&metadata).unwrap(), pairs.join(", ")] {
                prop_assert_eq!(&parse(&STANDARD.encode(&text)).unwrap(), &metadata);
                prop_assert_eq!(&parse(&text).unwrap(), &metadata);
            }
        }
    }
}
