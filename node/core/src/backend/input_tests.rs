use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::backend::Span;

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default)]
struct Fields {
    flag: bool,
    count: u32,
    text: String,
    list: Vec<String>,
    map: BTreeMap<String, String>,
    ttl: Span,
}

fn parse(json: &str) -> Result<(Fields, Option<String>)> {
    Input::from_json(json.as_bytes(), 3)?.parse()
}

#[test]
fn values_are_coerced_as_vault_does() {
    let json = r#"{"flag": "1", "count": "2.0", "text": 1.50, "list": "a, b", "map": ["k=v"], "ttl": "1h30m"}"#;
    let (list, map) = (vec!["a".into(), "b".into()], [("k".into(), "v".into())].into());
    let expected =
        Fields { flag: true, count: 2, text: "1.50".into(), list, map, ttl: Span(Duration::from_secs(5400)) };
    assert_eq!(parse(json), Ok((expected, None)));
}

#[test]
fn an_escaped_list_is_split_like_a_plain_one() {
    assert_eq!(parse(r#"{"list": "a\u002c b\/c"}"#).unwrap().0.list, ["a", "b/c"]);
}

#[test]
fn an_unknown_field_warns_and_a_repeated_one_counts_once() {
    let (fields, warning) = parse(r#"{"count": 1, "other": 0, "c\u006funt": 2, "text": null}"#).unwrap();
    assert_eq!((fields.count, warning.unwrap().ends_with("[other]")), (2, true));
}

#[test]
fn errors_name_the_field_and_never_the_value() {
    for field in ["flag", "count", "map", "ttl"] {
        let message = parse(&format!(r#"{{"{field}": "hunter2"}}"#)).unwrap_err().to_string();
        assert!(message.contains(field) && !message.contains("hunter2"), "{message}");
    }
    for json in [r#""hunter2""#, r#"{"text": "hunter2"#, r#"{"a": [[["hunter2"]]]}"#, r#"{} hunter2"#] {
        assert!(!parse(json).unwrap_err().to_string().contains("hunter2"));
    }
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_body_is_accepted_exactly_if_it_is_json(value in r#"(\[|\]|\{"a":|\}|"x"|"\\""|"|,|1|null| ){1,7}"#) {
        let body = format!(r#"{{"list":{value}}}"#);
        let input = Input::from_json(body.as_bytes(), 300);
        prop_assert_eq!(input.is_ok(), serde_json::from_str::<serde_json::Value>(&body).is_ok());
        drop(input.and_then(|input| input.parse::<Fields>()));
    }
}

#[test]
fn elements_are_counted_and_warnings_stay_short() {
    let list = |length| format!(r#"{{"a":[{}0]}}"#, "0,".repeat(length - 1));
    assert!(Input::from_json(list(MOST_ELEMENTS).as_bytes(), 9).is_ok());
    assert!(Input::from_json(list(MOST_ELEMENTS + 1).as_bytes(), 9).is_err());
    assert!(warning_about(&["é".repeat(1000).as_str(); 1000]).len() < 3000);
}
