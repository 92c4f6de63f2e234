use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Map, Value as Json};

use super::*;

fn secret(json: &str) -> SecretJson {
    SecretJson::parse(json.as_bytes()).unwrap()
}

fn patched(target: &str, patch: &str) -> String {
    secret(target).patched(&secret(patch)).unwrap().raw().get().into()
}

fn subkeys(json: &str, depth: usize) -> String {
    secret(json).subkeys(depth).unwrap().raw().get().into()
}

#[test]
fn numbers_keep_their_digits() {
    let numbers = r#""a":1.10,"b":123456789012345678901234567890,"c":[1e400]"#;
    assert_eq!(patched(&format!("{{{numbers}}}"), r#"{"d":-0.0}"#), format!(r#"{{{numbers},"d":-0.0}}"#));
    let body = format!("{{{numbers}}}");
    let whole = SecretJson::of_fields(&Input::from_json(body.as_bytes(), 300).unwrap()).unwrap();
    assert_eq!(whole.raw().get(), body);
}

#[test]
fn names_are_compared_as_text_whatever_their_escapes() {
    assert_eq!(patched(r#"{"\u0061":1,"b":2,"b":3}"#, r#"{"a":null}"#), r#"{"b":3}"#);
    assert_eq!(patched(r#"{"\ud800":"\ud800"}"#, "{}"), r#"{"\ud800":"\ud800"}"#);
}

#[test]
fn subkeys_show_no_value() {
    let json = r#"{"a":{"b":{"c":"x"},"empty":{},"list":[{"x":1}]},"n":null}"#;
    assert_eq!(subkeys(json, usize::MAX), r#"{"a":{"b":{"c":null},"empty":null,"list":null},"n":null}"#);
    assert_eq!(subkeys(json, 2), r#"{"a":{"b":null,"empty":null,"list":null},"n":null}"#);
    assert_eq!(subkeys(json, 1), r#"{"a":null,"n":null}"#);
}

#[test]
fn depth_costs_no_stack() {
    let nested = |core: &str| format!("{}{core}{}", r#"{"k":"#.repeat(20_000), "}".repeat(20_000));
    let list = format!(r#"{{"l":{}{}}}"#, "[".repeat(20_000), "]".repeat(20_000));
    assert_eq!(patched(&nested(r#"{"a":1}"#), &nested(r#"{"b":2}"#)), nested(r#"{"a":1,"b":2}"#));
    assert_eq!(patched("{}", &list), list);
    assert_eq!(subkeys(&nested("1"), usize::MAX), nested("null"));
}

fn objects() -> impl Strategy<Value = Json> {
    let object = |values| prop::collection::btree_map("[ab\"{]", values, 0..4).prop_map(Json::from_iter);
    let scalar =
        prop_oneof![Just(Json::Null), any::<i8>().prop_map(Json::from), "[{}:,\"\\\\é ]{0,3}".prop_map(Json::from)];
    let value = scalar.prop_recursive(4, 24, 4, move |inner| {
        prop_oneof![3 => object(inner.clone()), 1 => prop::collection::vec(inner, 0..3).prop_map(Json::from)]
    });
    object(value.boxed())
}

fn merged(target: Json, patch: &Json) -> Json {
    let Json::Object(changes) = patch else { return patch.clone() };
    let mut members = if let Json::Object(members) = target { members } else { Map::new() };
    for (name, change) in changes {
        let old = members.remove(name).unwrap_or_default();
        if !change.is_null() {
            members.insert(name.clone(), merged(old, change));
        }
    }
    members.into()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn patching_agrees_with_a_plain_model(target in objects(), patch in objects()) {
        let result = patched(&format!("{target:#}"), &patch.to_string());
        prop_assert_eq!(serde_json::from_str::<Json>(&result).unwrap(), merged(target, &patch));
    }
}
