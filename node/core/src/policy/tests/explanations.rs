use super::*;
use crate::policy::explanation::{Explanation, Reason};

fn rule() -> impl Strategy<Value = String> {
    let constraints = prop::sample::select(vec![
        "",
        "",
        "",
        r#"required_parameters = ["a"]"#,
        "allowed_parameters = { a = [1] }",
        "denied_parameters = { b = [] }",
        "min_wrapping_ttl = 5",
        "max_wrapping_ttl = 5",
        "pagination_limit = 2",
    ]);
    let rule = "(n/)?(sys|\\+)/(\\*|[aA+]/?|<t>|<u>|a\\*)=(deny|read|read,list|read,sudo|list|)";
    (rule, constraints).prop_map(|(rule, constraint)| policies(&rule)[0].replace("] }", &format!("] {constraint} }}")))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn an_explanation_agrees_with_the_decision_and_cites_the_rules_that_made_it(
        lines in prop::collection::vec(prop::collection::vec(rule(), 1..4), 1..4),
        (below, name) in ("(n/)?", "[aAb]"),
        (is_listing, ignores_case, needs_sudo) in any::<(bool, bool, bool)>(),
        body in r#"\{("a":[12]|"b":1|"limit":[13])?\}"#,
        wrap_ttl in prop::option::of((4..7_u64).prop_map(Duration::from_secs)),
    ) {
        let acl_of = |lines: &[Vec<String>]| acl_with(&lines.iter().map(|all| all.join("\n")).collect::<Vec<_>>(), &[("t", "a")]);
        let (action, slash) = if is_listing { (Action::List, "/") } else { (Action::Read, "") };
        let (path, input) = (format!("sys/{name}{slash}"), Input::from_json(body.as_bytes(), 9).unwrap());
        let question = Question { below: &below, path: &path, caseless_from: ignores_case.then_some(4), action, input: &input, wrap_ttl };

        let acl = acl_of(&lines);
        let (decision, explanation) = (acl.decide(&question), Explanation::of(&acl, &question, needs_sudo));
        prop_assert_eq!(explanation.allowed, decision.allowed && (decision.sudo || !needs_sudo));
        prop_assert_eq!(explanation.allowed, explanation.reason == Reason::Granted);
        prop_assert_eq!(explanation.failed_constraint.is_some(), explanation.reason == Reason::FailedConstraint);
        prop_assert_eq!(explanation.deciding_rule.is_none(), explanation.reason == Reason::NoMatchingRule);

        // The rules that it cites lead to the same decision by themselves.
        let text_of = |policy: &str, line: u32| lines[policy[1..].parse::<usize>().unwrap()][line as usize - 1].clone();
        let cited = explanation.deciding_rule.iter().chain(&explanation.merged_rules);
        let cited: Vec<_> = cited.map(|rule| text_of(rule.policy, rule.line)).collect();
        prop_assert_eq!(acl_of(std::slice::from_ref(&cited)).decide(&question), decision);
        match (explanation.reason, &explanation.failed_constraint) {
            (Reason::Denied, _) => prop_assert!(cited[0].contains("deny")),
            (_, Some(failed)) => prop_assert!(cited[0].contains(failed.name)),
            _ => {}
        }

        // Every other rule that would govern if it were alone is among the outranked, and no rule besides.
        let governs_alone = |text: &&String| acl_of(&[vec![text.to_string()]]).governing(&question.place()).is_some();
        let mut matching: Vec<_> = lines.iter().flatten().filter(governs_alone).cloned().collect();
        let mut named = cited;
        named.extend(explanation.outranked_rules.iter().map(|rule| text_of(rule.policy, rule.line)));
        matching.sort();
        named.sort();
        prop_assert_eq!(named, matching);
    }
}
