use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::seeded;

const LISTENERS: &str = r#"
# A comment
listener "tcp" { address = "a", "tls_disable" = 1 }  // another
/* and
   another */
listener tcp {
  address = "b" tls_disable = "true"
}
"#;

fn listeners(source: impl AsRef<[u8]>) -> Vec<(String, String, bool)> {
    let document = parse(source).unwrap();
    let read = |(label, block): (&str, Block)| {
        (label.to_owned(), block.require("address").unwrap(), block.require("tls_disable").unwrap())
    };
    let listeners = document.root().labelled("listener").unwrap().into_iter().map(read).collect();
    assert!(document.unknown_keys().is_empty());
    listeners
}

impl Value {
    fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Null => serde_json::Value::Null,
            Self::Bool(flag) => (*flag).into(),
            Self::Number(digits) => digits.parse().map_or_else(|_| digits.as_str().into(), serde_json::Value::Number),
            Self::String(text) => text.as_str().into(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Object(entries) => entries.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect(),
        }
    }
}

fn value_of(source: &str) -> serde_json::Value {
    parse(source).unwrap().root().attribute("a").unwrap().unwrap().value().to_json()
}

fn error_of(source: impl AsRef<[u8]>) -> String {
    parse(source).err().unwrap().to_string()
}

#[test]
fn every_spelling_and_encoding_reads_alike() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{LISTENERS}");
    let (a, b) = (json!({"address": "a", "tls_disable": true}), json!({"address": "b", "tls_disable": "1"}));
    let sources = [
        LISTENERS.into(),
        marked.clone().into_bytes(),
        LISTENERS.replace('\n', "\r\n").into_bytes(),
        LISTENERS.replace('\n', "\r").into_bytes(),
        LISTENERS.replace(' ', "\u{a0}").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(LISTENERS, u16::to_le_bytes),
        utf16(LISTENERS, u16::to_be_bytes),
        [b"# Z\xfcrich\n/* \x93x\x94 */", LISTENERS.as_bytes()].concat(),
        json!({"listener": [{"tcp": a}, {"tcp": b}]}).to_string().into_bytes(),
        json!({"listener": {"tcp": [a, b]}}).to_string().into_bytes(),
        json!({"listener": [{"tcp": [a]}, {"tcp": [b]}]}).to_string().into_bytes(),
        format!(r#" {{"listener": {{"tcp": {a}}}, "listener": {{"tcp": {b}}},}}"#).into_bytes(),
    ];
    for (number, source) in sources.iter().enumerate() {
        assert_eq!(listeners(source), [("tcp".into(), "a".into(), true), ("tcp".into(), "b".into(), true)], "{number}");
    }
}

#[test]
fn literals_read_as_in_hcl1() {
    assert_eq!(value_of(r#"a = "\t\"\\\u00e9\x41\101\U0001F600""#), "\t\"\\éAA😀");
    assert_eq!(value_of(r#"a = "${f("x")}/{{identity.entity.id}}""#), r#"${f("x")}/{{identity.entity.id}}"#);
    assert_eq!(value_of("a = [0x10, 010, -3, 1.5, 1e+3, 0, true, [],]"), json!([16, 8, -3, 1.5, 1e3, 0, true, []]));
    assert_eq!(value_of("a = <<EOF\r\n x \"y\"\r\nEOF\r\n"), " x \"y\"\n");
    assert_eq!(value_of("a = <<-EOF\n    x\n  y\n  EOF"), "  x\ny\n");
    assert_eq!(value_of(r#"a "b" c { d = { "*" = [] } }"#), json!({"b": {"c": {"d": {"*": []}}}}));
    assert_eq!(value_of(r#"{"a": "\ud83d\ude00\/${"}"#), "😀/${");
}

#[test]
fn syntax_errors_give_line_and_column() {
    for (source, expected) in [
        ("a = 1\nb = hunter2", "line 2, column 5: expected a value, but found a word without quotes"),
        ("a = \"é\" ?", "line 1, column 9: unexpected character '?'"),
        ("a {\n b = 1\n", "line 1, column 3: this { is never closed"),
        ("a = \"x\nb = 1", "line 1, column 5: this string is never closed"),
        ("a = [1 2]", r#"line 1, column 8: expected "," or "]", but found a number"#),
        ("a = “x”", "line 1, column 5: strings go between plain double quotes (\")"),
        ("a = 1\r\n\r\n a = 2", r#"line 3, column 2: "a" is set twice; it was first set on line 1"#),
        ("a {}\na = []", r#"line 2, column 1: "a" is set twice; it was first set on line 1"#),
        (r#"{"a": 1, "a": 1}"#, r#"line 1, column 10: "a" is set twice; it was first set on line 1"#),
        (r#"{"a": 1 "b": 1}"#, r#"line 1, column 9: expected "," or "}", but found a string"#),
        ("{} {}", r#"line 1, column 4: expected the end of the text, but found "{""#),
        ("}", r#"line 1, column 1: expected a key, but found "}""#),
    ] {
        assert_eq!(error_of(source), expected);
    }
    assert!(error_of("a = 1h").contains("double quotes"));
    assert!(error_of(b"a = \"Z\xfcrich\"").contains("not UTF-8"));
    assert!(error_of(b"\xff\xfea\0b").contains("UTF-16"));
}

#[test]
fn depth_and_size_are_limited() {
    for source in [format!("a = {}", "[".repeat(100_000)), "a {".repeat(100_000), "a ".repeat(100_000)] {
        assert!(error_of(source).contains("nested deeper than the limit of 32"));
    }
    assert!(error_of(" ".repeat(MAX_BYTES + 1)).contains("larger than the limit of 4 MiB"));
}

#[test]
fn reading_is_typed_and_tracks_unknown_keys() {
    let document = parse("TTL = \"1h\"\nn = \"hunter2\"\nb { x=1.0 typo = 2 }\nb { y = \"z\" }\nc { d = 1 }").unwrap();
    let root = document.root();
    assert_eq!(root.get("ttl"), Ok(Some(Duration::from_secs(3600))));
    let refusal = root.get::<u16>("n").unwrap_err().to_string();
    assert_eq!(refusal, r#"line 2, column 1: "n" must be a whole number from 0 to 65535"#);
    let joined = root.block("b").unwrap().unwrap();
    assert_eq!((joined.get("x"), joined.get("y")), (Ok(Some(1_u32)), Ok(Some(vec!["z".to_owned()]))));
    let unknown: Vec<_> = document.unknown_keys().iter().map(ToString::to_string).collect();
    assert_eq!(unknown, [r#"line 3, column 11: unknown key "b.typo""#, r#"line 5, column 1: unknown key "c""#]);
    assert!(root.labelled("c").err().unwrap().message.contains("needs a label"));
}

#[test]
fn an_attribute_cannot_repeat_in_another_case_or_part() {
    let document = parse("a = 1\nA = 2\nb { x = 1 }\nb { x = 2 }").unwrap();
    assert!(document.root().get::<u32>("a").unwrap_err().message.contains("set twice"));
    let joined = document.root().block("b").unwrap().unwrap();
    assert!(joined.get::<u32>("x").is_err() && joined.attributes().is_err());
}

fn json_values() -> impl Strategy<Value = serde_json::Value> {
    let leaf = prop_oneof![any::<bool>().prop_map_into(), any::<i64>().prop_map_into(), "[^$]*".prop_map_into()];
    leaf.prop_recursive(4, 32, 4, |inner: BoxedStrategy<serde_json::Value>| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map_into(),
            prop::collection::btree_map("[^$]{0,5}", inner, 0..4).prop_map(|map| map.into_iter().collect()),
        ]
    })
}

fn as_hcl(value: &serde_json::Value) -> String {
    match value {
        serde_json::Value::Array(items) => format!("[{}]", items.iter().map(as_hcl).collect::<Vec<_>>().join(",")),
        serde_json::Value::Object(map) => {
            let entries: Vec<_> =
                map.iter().map(|(key, value)| format!("{} = {}", json!(key), as_hcl(value))).collect();
            format!("{{{}}}", entries.join("\n"))
        }
        scalar => scalar.to_string(),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_value_survives_both_spellings(value in json_values()) {
        prop_assert_eq!(&value_of(&json!({"a": value}).to_string()), &value);
        prop_assert_eq!(&value_of(&format!("a = {}", as_hcl(&value))), &value);
    }

    #[test]
    fn damaged_text_parses_or_fails_within_itself(
        edits in prop::collection::vec((any::<prop::sample::Index>(), "[-{}\\[\\]\"\\\\<$=,:/*#\n0xué]{1,3}"), 1..6),
        cut in any::<prop::sample::Index>(),
    ) {
        let mut source = LISTENERS.as_bytes().to_vec();
        for (index, text) in edits {
            let at = index.index(source.len());
            source.splice(at..at, text.into_bytes());
        }
        source.truncate(cut.index(source.len() + 1));
        if let Err(error) = parse(&source) {
            prop_assert!(error.position.unwrap().line as usize <= source.split(|&byte| byte == b'\n').count());
        }
    }
}
