mod explanations;
mod templates;

use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::acl::{Decision, Held, Source};
use super::document::Document;
use super::governing::Place;
use super::store::{self, Policy};
use super::{Acl, Action, Question};
use crate::backend::Input;

/// The policies are named `p0`, `p1` and so on. The values are those of `identity.entity.metadata`.
fn acl_with<S: AsRef<str>>(policies: &[S], metadata: &[(&str, &str)]) -> Acl {
    let hold = |(number, text): (usize, &S)| {
        let policy = Some(Arc::new(Policy::compile(text.as_ref().into())));
        Held { name: format!("p{number}"), source: Source::Token, policy }
    };
    Acl::of(policies.iter().enumerate().map(hold).collect(), |parameter| {
        let key = parameter.strip_prefix("identity.entity.metadata.")?;
        metadata.iter().find(|(own, _)| *own == key).map(|(_, value)| value.to_string())
    })
}

fn acl<S: AsRef<str>>(policies: &[S]) -> Acl {
    for text in policies.iter().map(AsRef::as_ref) {
        assert_eq!(Document::parse(text).err(), None, "{text}");
    }
    acl_with(policies, &[])
}

/// One policy for each rule, from `"path=capability,capability …"`. `<key>` stands for that key of the metadata.
fn policies(rules: &str) -> Vec<String> {
    let policy = |rule: &str| {
        let (path, capabilities) = rule.split_once('=').unwrap();
        let path = path.replace('<', "{{identity.entity.metadata.").replace('>', "}}");
        format!("path {path:?} {{ capabilities = {:?} }}", capabilities.split_terminator(',').collect::<Vec<_>>())
    };
    rules.split_whitespace().map(policy).collect()
}

fn granting(rules: &str) -> Acl {
    acl(&policies(rules))
}

fn asking<'q>(action: Action, path: &'q str, input: &'q Input<'q>) -> Question<'q> {
    Question { below: "", path, caseless_from: None, action, input, wrap_ttl: None }
}

fn allows(acl: &Acl, action: Action, path: &str, body: &str) -> bool {
    acl.decide(&asking(action, path, &Input::from_json(body.as_bytes(), 300).unwrap())).allowed
}

/// `place` has a `|` where the namespace ends, and a `^` where case stops mattering.
fn allows_at(acl: &Acl, action: Action, place: &str) -> bool {
    let (below, marked) = place.split_once('|').unwrap_or(("", place));
    let (path, input) = (marked.replace('^', ""), Input::default());
    acl.decide(&Question { below, caseless_from: marked.find('^'), ..asking(action, &path, &input) }).allowed
}

fn names(acl: &Acl, path: &str) -> Vec<&'static str> {
    acl.capability_names(&Place::new("", path, None, path.ends_with('/')))
}

#[track_caller]
fn assert_bodies(constraints: &[&str], accepted: &[&str], refused: &[&str]) {
    let policies: Vec<_> =
        constraints.iter().map(|rule| format!(r#"path "p" {{ policy = "write" {rule} }}"#)).collect();
    let acl = acl(&policies);
    for (bodies, expected) in [(accepted, true), (refused, false)] {
        for body in bodies {
            assert_eq!(allows(&acl, Action::Update, "p", &format!("{{{body}}}")), expected, "{body}");
        }
    }
}

#[test]
fn a_rule_may_spell_a_built_in_path_with_its_final_slash() {
    let acl = granting("sys/mounts/*=delete sys/mounts/prod/=deny sys/policy/a/=read");
    assert!(!allows(&acl, Action::Delete, "sys/mounts/prod", "") && allows(&acl, Action::Delete, "sys/mounts/dev", ""));
    assert!(allows(&acl, Action::Read, "sys/policy/a", ""));
    assert!(allows(&granting("sys/*=read sys/mounts/*=deny sys/mounts/=list"), Action::Read, "sys/mounts", ""));
}

#[test]
fn null_counts_as_the_value_that_it_resets_to() {
    assert_bodies(&["denied_parameters = { a = [false], b = [true] }"], &[r#""b": null"#], &[r#""a": null"#]);
}

#[test]
fn each_action_needs_its_own_capability() {
    use Action::*;
    let actions = [Create, Read, Update, Patch, Delete, List, Scan];
    for granted in actions {
        let acl = granting(&format!("p/*={granted:?}").to_lowercase());
        assert!(actions.iter().all(|action| allows(&acl, *action, "p/", "") == (*action == granted)), "{granted:?}");
    }
    let decide = |rules| granting(rules).decide(&asking(Read, "p", &Input::default()));
    assert_eq!(decide("p=sudo"), Decision { allowed: false, sudo: true });
    assert_eq!(decide("p=sudo,read p=deny"), Decision { allowed: false, sudo: false });
}

#[test]
fn only_the_best_pattern_counts_and_its_rules_add_up() {
    let acl = granting("a/*=delete a/+=read a/+=update a/x=deny a/x=read a/y= /b=read");
    assert_eq!(names(&acl, "a/b"), ["read", "update"]);
    assert_eq!(names(&acl, "a/b/c"), ["delete"]);
    assert_eq!(names(&acl, "b"), ["read"]);
    for path in ["a/x", "a/y", "c"] {
        assert_eq!(names(&acl, path), ["deny"], "{path}");
    }
}

#[test]
fn the_old_form_and_json_read_alike() {
    for text in [
        r#"path "p" { policy = "write" }"#,
        r#"path "p" { policy = "read", capabilities = ["update"] } path "p" { capabilities = ["create", "delete"] }"#,
        r#"{"name": "n", "path": {"p": {"policy": "write", "comment": "c"}}}"#,
        r#"{"path": [{"p": [{"capabilities": ["create", "read", "update", "delete", "list"]}]}]}"#,
    ] {
        assert_eq!(names(&acl(&[text]), "p"), ["create", "delete", "list", "read", "update"], "{text}");
    }
}

#[test]
fn a_folder_is_governed_with_or_without_its_slash() {
    for (rules, expected) in [
        ("p/d=list", true),
        ("p/+=list", true),
        ("p/*=list p/d=deny", false),
        ("p/*=list p/d/=deny", false),
        ("p/*=list p/+=deny", false),
        ("*=list p/+=deny", false),
        ("p/d/*=list p/d=deny", false),
        ("p/d/*=list p/+=deny", true),
        ("p/d/*=deny p/d=list", true),
        ("p/*=list p/+=read", true),
        ("p/*=deny p/+=list", false),
        ("p/d=deny p/d/=list", false),
        ("p/d/=deny p/d=list", false),
        ("p/+=deny p/+/=list", false),
        ("+/d=deny +/d/=list p/+=read", false),
        ("p/+=deny p/d/=list", true),
    ] {
        assert_eq!(allows(&granting(rules), Action::List, "p/d/", ""), expected, "{rules}");
    }
    assert!(!allows(&granting("p/d=read"), Action::Read, "p/d/", ""));
}

#[test]
fn no_spelling_of_a_caseless_name_evades_a_rule_in_any_spelling() {
    let acl = granting("u/*=update,list u/admin=deny u/Ops=deny u/ops=update u/ZoË=read u/Hr-*=deny u/It/=deny");
    for place in ["u/^ADMIN", "u/^admin", "u/^ops", "u/^Ops", "u/^zoë", "u/^hR-a"] {
        assert!(!allows_at(&acl, Action::Update, place), "{place}");
    }
    assert!(!allows_at(&acl, Action::List, "u/^iT/") && allows_at(&acl, Action::Update, "u/ADMIN"));

    let acl = granting("+/TeamA-*=update Mount/x=read");
    assert!(allows_at(&acl, Action::Update, "u/^teama-X") && allows_at(&acl, Action::Read, "Mount/^X"));
    assert!(!allows_at(&acl, Action::Read, "mount/^x"));
}

#[test]
fn a_policy_reaches_a_namespace_only_by_its_prefix_and_spelling_rules_hold_there() {
    let acl = granting("kv/*=read A/sys/*=delete A/sys/mounts/prod/=deny A/sys/policy/Ops=deny +/b/kv/d=list");
    assert!(!allows_at(&acl, Action::Read, "A/|kv/x") && allows_at(&acl, Action::List, "A/b/|kv/d/"));
    assert!(
        allows_at(&acl, Action::Delete, "A/|sys/mounts/dev") && allows_at(&acl, Action::Delete, "A/|sys/policy/^X")
    );
    for place in ["A/|sys/mounts/prod", "A/|sys/policy/^OPS", "a/|sys/policy/^x", "sys/mounts/dev"] {
        assert!(!allows_at(&acl, Action::Delete, place), "{place}");
    }
    assert!(acl.allows_anything_under("A/b/", "kv/") && !acl.allows_anything_under("A/", "kv/"));
}

#[test]
fn a_mount_shows_if_anything_in_it_is_allowed() {
    for rules in ["kv/data/a=read", "+/data/*=read", "k*=read", "kv=list", "kv/*=deny kv/a/+=read"] {
        assert!(granting(rules).allows_anything_under("", "kv/"), "{rules}");
    }
    for rules in ["kv2/*=read", "kv/a=read kv/a=deny", "*=read kv/*=deny", "kv/a="] {
        assert!(!granting(rules).allows_anything_under("", "kv/"), "{rules}");
    }
}

#[test]
fn required_fields_must_have_a_value() {
    let rules = [r#"required_parameters = ["A"]"#, r#"required_parameters = ["b"]"#];
    assert_bodies(&rules, &[r#""a":1,"b":"""#], &["", r#""a":1"#, r#""a":1,"b":null"#, r#""A":1,"b":1"#]);
}

#[test]
fn allowed_values_cover_each_element_and_nothing_smuggled() {
    assert_bodies(
        &[r#"allowed_parameters = { A = ["dev-*", "*-ro", "x,y", 1, true, ["l", "m"], { k = "v" }], any = [] }"#],
        &[
            "",
            r#""any":{"x":1}"#,
            r#""A":"dev-1""#,
            r#""a":["dev-1","db-ro"]"#,
            r#""a":"dev-1,dev-2""#,
            r#""a":"x,y""#,
            r#""a":1"#,
            r#""a":"true""#,
            r#""a":["l","m"]"#,
            r#""a":{"k":"v"}"#,
        ],
        &[
            r#""other":1"#,
            r#""a":"DEV-1""#,
            r#""a":["dev-1","admin"]"#,
            r#""a":"dev-1,admin""#,
            r#""a":"dev-1\u002cadmin""#,
            r#""a":["admin,db-ro"]"#,
            r#""a":[]"#,
            r#""a":null"#,
            r#""a":["l"]"#,
            r#""a":{"k":"v","l":"w"}"#,
        ],
    );
    let rules = [r#"allowed_parameters = { "*" = [] }"#, r#"allowed_parameters = { a = ["x"] }"#, ""];
    assert_bodies(&rules, &[r#""a":"x","b":1"#], &[r#""a":"y""#]);
}

#[test]
fn denied_values_are_denied_in_every_spelling() {
    assert_bodies(
        &[r#"denied_parameters = { p = ["admin*", ["l", "m"]], flag = [false], n = [7], ttl = ["1h"], never = [] }"#],
        &[r#""p":["dev","l"],"flag":true,"n":8,"ttl":"2h","other":1"#],
        &[
            r#""NEVER":null"#,
            r#""p":" Admin ""#,
            r#""p":["dev","admins"]"#,
            r#""p":"dev, admin""#,
            r#""p":"m,l""#,
            r#""flag":"0""#,
            r#""flag":"""#,
            r#""n":7.0"#,
            r#""n":"+07""#,
            r#""ttl":3600"#,
        ],
    );
    let maps = [r#""m":{"k":"V"}"#, r#""m":"k=v""#, r#""m":["k=v"]"#];
    assert_bodies(&[r#"denied_parameters = { m = [{ k = "v" }] }"#], &[r#""m":"k=w""#], &maps);
    assert_bodies(&[r#"denied_parameters = { "*" = [] } allowed_parameters = { a = [] }"#], &[""], &[r#""a":1"#]);
}

#[test]
fn no_limit_lifts_the_lowest_pagination_cap() {
    let rule = |cap| format!(r#"path "p/" {{ policy = "read" pagination_limit = {cap} }}"#);
    let acl = acl(&[&rule(5), &rule(2), &rule(0)]);
    let lists = |limit| acl.decide(&asking(Action::List, "p/", &Input::from_query([("limit", limit)]))).allowed;
    assert!(lists("2"));
    assert!(!["3", "0", "-1", "", "x"].into_iter().any(lists));
    assert!(!allows(&acl, Action::List, "p/", ""));
}

#[test]
fn a_wrapping_ttl_must_lie_within_the_lowest_bounds() {
    let rule = |bounds| format!(r#"path "p" {{ policy = "write" {bounds} }}"#);
    for (bounds, accepted, refused) in [
        (&["min_wrapping_ttl = 10"][..], &[10, 9999][..], &[0, 9][..]),
        (&[r#"max_wrapping_ttl = "1m""#], &[1, 60], &[0, 61]),
        (
            &["min_wrapping_ttl = 5 max_wrapping_ttl = 90", "min_wrapping_ttl = 9 max_wrapping_ttl = 60", ""],
            &[5, 60],
            &[0, 4, 61],
        ),
        (&["min_wrapping_ttl = 0"], &[0, 1], &[]),
    ] {
        let (acl, input) = (acl(&bounds.iter().map(rule).collect::<Vec<_>>()), Input::default());
        for action in [Action::Read, Action::Delete, Action::List] {
            let wrap_ttl = |seconds: &u64| (*seconds > 0).then(|| Duration::from_secs(*seconds));
            let allows = |ttl| acl.decide(&Question { wrap_ttl: wrap_ttl(ttl), ..asking(action, "p", &input) }).allowed;
            assert!(accepted.iter().all(allows) && !refused.iter().any(allows), "{bounds:?}");
        }
    }
}

#[test]
fn a_policy_that_no_longer_parses_denies_its_tokens_everything() {
    let policies = [r#"path "*" { policy = "read" }"#, r#"path "p" { from_the_future = true }"#];
    let acl = acl_with(&policies, &[]);
    assert!(!allows(&acl, Action::Read, "q", ""));
}

#[test]
fn doubtful_policies_are_refused_by_name() {
    for (text, cause) in [
        (r#"paths "p" {}"#, r#"line 1, column 1: invalid key "paths""#),
        (r#"path "p" { capability = ["deny"] }"#, r#"invalid key "capability""#),
        (r#"path "p" { capabilities = ["root"] }"#, r#"invalid capability "root""#),
        (r#"path "p" { policy = "all" }"#, r#""policy" must be"#),
        (r#"path "p" { capabilities = ["deny"] Capabilities = ["read"] }"#, "set twice"),
        (r#"path "p" { denied_parameters = { a = [], A = ["x"] } }"#, "set twice"),
        (r#"path "p" { mfa_methods = ["totp"] }"#, r#""mfa_methods" is not supported"#),
        (r#"path "p" { control_group = { ttl = "1h" } }"#, r#""control_group" is not supported"#),
        (r#"path "p" { min_wrapping_ttl = 9 max_wrapping_ttl = 1 }"#, "cannot be less"),
        (r#"path "p/{{identity.entity.nmae}}" { policy = "deny" }"#, "is not a template parameter"),
        (r#"path "p/{{identity.entity.id" { policy = "deny" }"#, "unbalanced"),
        (r#"path "p/{{identity.entity.id}}/}}" { policy = "deny" }"#, "unbalanced"),
        (r#"path "p/+*" { policy = "read" }"#, "'+*' is forbidden"),
        ("path \"caf\u{fffd}\" { policy = \"deny\" }", "save the policy as UTF-8"),
    ] {
        let error = Document::parse(text).err().unwrap().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn the_default_policy_lets_a_token_manage_only_itself() {
    let acl = acl(&[store::DEFAULT_TEXT]);
    assert!(allows(&acl, Action::Read, "auth/token/lookup-self", ""));
    assert!(!allows(&acl, Action::Update, "auth/token/create", ""));
    assert!(!acl.allows_anything_under("", "secret/"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_denial_of_a_folder_is_no_weaker_without_its_slash(
        others in "([a+]/([a+]/?|a?/?\\*)=(list|read) ){0,4}",
        denied in "[a+]/[a+]",
    ) {
        let lists = |slash| allows(&granting(&format!("{others}{denied}{slash}=deny")), Action::List, "a/a/", "");
        prop_assert!(lists("/") || !lists(""));
    }

    #[test]
    fn neither_order_nor_grouping_of_rules_matters(
        rules in prop::collection::vec(("([a+]/){0,2}(a|\\+|a?\\*|)", "deny|read|list|sudo"), 1..8),
        path in "([ab]/){0,2}[ab]?",
    ) {
        let rule = |(path, capability): &(String, String)| format!("path {path:?} {{ capabilities = [{capability:?}] }}");
        let texts: Vec<_> = rules.iter().map(rule).collect();
        let apart: Vec<_> = texts.iter().rev().map(String::as_str).collect();
        prop_assert_eq!(names(&acl(&[texts.join("\n")]), &path), names(&acl(&apart), &path));
    }
}
