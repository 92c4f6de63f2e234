use super::*;

fn reads(rules: &str, team: Option<&str>, path: &str) -> bool {
    allows_at(&acl_with(&policies(rules), team.map(|team| ("t", team)).as_slice()), Action::Read, path)
}

#[test]
fn a_filled_template_is_a_rule_like_any_other() {
    assert!(reads("kv/<t>/*=read", Some("a"), "kv/a/x") && !reads("kv/<t>/*=read", Some("a"), "kv/b/x"));
    assert!(reads("+/<t>-<t>=read kv/*=deny", Some("a"), "db/a-a") && reads("<t>/x=read", Some("kv"), "kv/x"));
    assert!(!reads("kv/<t>=read kv/a=deny", Some("a"), "kv/a") && reads("kv/<t>=read kv/*=deny", Some("a"), "kv/a"));
    assert!(!reads("u/*=read u/<t>=deny", Some("Al"), "u/^aL") && reads("u/*=read u/<t>=deny", Some("Al"), "u/^bo"));
    assert!(acl_with(&policies("kv/<t>=read"), &[("t", "a")]).allows_anything_under("", "kv/"));
    assert!(!granting("kv/<t>=read").allows_anything_under("", "kv/"));
}

#[test]
fn a_value_with_a_slash_a_wildcard_or_a_comma_grants_nothing() {
    for value in ["", "*", "+", "a*", "a/b", "a/", "a,b"] {
        for path in ["kv/a", "kv/a/b", "kv/a/", "kv/", &format!("kv/{value}")] {
            assert!(!reads("kv/<t>=read kv/<t>*=read kv/<t>/*=read", Some(value), path), "{value} on {path}");
        }
    }
    assert!(!reads("kv/<t>=read", Some("{{identity.entity.id}}"), "kv/a"));
}

#[test]
fn a_denial_that_cannot_be_filled_holds_for_every_value() {
    for team in [None, Some(""), Some("*"), Some("a,b"), Some("a/b")] {
        for closing in ["deny", ""] {
            let rules = format!("kv/*=read kv/a/*=read kv/<t>/pay={closing} kv/x-<t>-y*={closing}");
            for path in ["kv/a/pay", "kv/b/pay", "kv/+/pay", "kv/*/pay", "kv/x-a-y", "kv/x-a-yz/deep"] {
                assert!(!reads(&rules, team, path), "{team:?} on {path}");
            }
            assert!(["kv/a/other", "kv/x-a", "kv/a-y"].iter().all(|path| reads(&rules, team, path)), "{team:?}");
        }
    }
    assert!(!reads("kv/*=read kv/<t>/pay=deny", Some("a/b"), "kv/a/b/pay"));
    assert!(!reads("kv/*=read kv/<t>/<missing>/pay=deny", Some("a/b"), "kv/a/b/c/pay"));
    assert!(reads("kv/public/a=read kv/<t>/*=deny", None, "kv/public/a"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn losing_or_spoiling_a_value_never_opens_what_a_denial_closed(
        grants in "(([ab+]/){0,2}(a|b|\\+|a?\\*)=read ){1,4}",
        denial in "([a+]/)?a?<t>b?(/[ab+])?(/\\*)?",
        value in "[ab]", spoilt in prop::option::of("[ab]?[/*+,][ab]?"),
        path in "([ab]{1,2}/){0,2}[ab]{1,2}",
    ) {
        let rules = format!("{grants}{denial}=deny");
        prop_assert!(reads(&rules, Some(&value), &path) || !reads(&rules, spoilt.as_deref(), &path));
    }

    #[test]
    fn any_template_is_refused_or_can_be_matched(text in "(\\{\\{|\\}\\}|\\{|identity.entity.id|<t>|[é/+* ]){1,8}", path in "[é/+]{0,4}") {
        let policy = format!("path {:?} {{ policy = \"deny\" }}", text.replace("<t>", "{{identity.entity.metadata.t}}"));
        prop_assert!(!allows_at(&acl_with(&[policy], &[("t", "é/")]), Action::Read, &path));
    }
}
