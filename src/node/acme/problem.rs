//! Reads an authority's refusals (RFC 8555 §6.7): which names they blame, and what to say of them.

use floodway_overlay::protocol::acme::RejectedNames;
use instant_acme::{Identifier, Problem};

/// The kinds of problem that are caused by one name, and go away if the order leaves it out.
const OF_A_NAME: [&str; 8] = [
    "caa",
    "connection",
    "dns",
    "incorrectResponse",
    "malformed",
    "rejectedIdentifier",
    "unauthorized",
    "unsupportedIdentifier",
];

/// In characters. A reason goes into the ledger and into every node's log.
const MAX_REASON: usize = 500;

pub(super) fn of(error: &anyhow::Error) -> Option<&Problem> {
    match error.downcast_ref()? {
        instant_acme::Error::Api(problem) => Some(problem),
        _ => None,
    }
}

pub(super) fn is_of_a_name(problem: &Problem) -> bool {
    OF_A_NAME.contains(&kind(&problem.r#type))
}

/// The authority has forgotten the account, or has closed it (RFC 8555 §7.3.6).
pub(super) fn is_of_the_account(problem: &Problem) -> bool {
    matches!(kind(&problem.r#type), "accountDoesNotExist" | "unauthorized")
}

/// Those of `names` that a refusal of a whole order blames. Subproblems are optional, and an
/// authority that has one name to blame may only mention it in its text.
pub(super) fn blamed(problem: &Problem, names: &[&str]) -> RejectedNames {
    let listed = problem.subproblems.iter().filter_map(|part| match &part.identifier {
        Some(Identifier::Dns(name))
            if names.contains(&name.as_str()) && OF_A_NAME.contains(&kind(&part.r#type)) =>
        {
            Some((name.clone(), tell(&part.r#type, &part.detail)))
        }
        _ => None,
    });
    if !problem.subproblems.is_empty() || !is_of_a_name(problem) {
        return listed.collect();
    }
    let is_apart = |c: char| !c.is_ascii_alphanumeric() && !"*._-".contains(c);
    let words = problem.detail.iter().flat_map(|detail| detail.split(is_apart));
    let first = words.map(|word| word.trim_end_matches('.')).find(|word| names.contains(word));
    first.map(|name| (name.into(), reason(problem))).into_iter().collect()
}

pub(super) fn reason(problem: &Problem) -> String {
    tell(&problem.r#type, &problem.detail)
}

/// An error with its causes, each said once.
pub(super) fn explain(error: &anyhow::Error) -> String {
    let causes = error.chain().map(|cause| match cause.downcast_ref() {
        Some(instant_acme::Error::Api(problem)) => {
            format!("the authority says: {}", reason(problem))
        }
        Some(instant_acme::Error::Json(_)) => "the answer is not ACME; check `directory`".into(),
        _ => cause.to_string(),
    });
    one_line(&causes.collect::<Vec<_>>().join(": "))
}

fn kind(urn: &Option<String>) -> &str {
    urn.as_deref()
        .and_then(|urn| urn.strip_prefix("urn:ietf:params:acme:error:"))
        .unwrap_or("other")
}

fn tell(urn: &Option<String>, detail: &Option<String>) -> String {
    one_line(&format!("{} ({})", detail.as_deref().unwrap_or("no reason given"), kind(urn)))
}

fn one_line(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_REASON).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const NAMES: [&str; 3] = ["*.example.org", "example.org", "example.net"];

    fn problem(kind: &str, detail: &str) -> Value {
        json!({"type": format!("urn:ietf:params:acme:error:{kind}"), "detail": detail})
    }

    fn blames(problem: Value) -> Vec<String> {
        blamed(&serde_json::from_value(problem).unwrap(), &NAMES).into_keys().collect()
    }

    #[test]
    fn a_refusal_blames_the_first_name_that_it_mentions_whole() {
        for (kind, detail, names) in [
            ("caa", "for *.example.org: CAA of example.org forbids it", &["*.example.org"][..]),
            ("rejectedIdentifier", "will not issue for \"example.net\"", &["example.net"]),
            ("rejectedIdentifier", "will not issue for example.org.", &["example.org"]),
            ("malformed", "www.example.org is not in the request", &[]),
            ("rateLimited", "too many certificates for example.net", &[]),
            ("serverInternal", "could not store example.net", &[]),
        ] {
            assert_eq!(blames(problem(kind, detail)), names, "{detail}");
        }
    }

    #[test]
    fn subproblems_blame_their_own_names_if_those_were_ordered() {
        let part = |kind, name| {
            let mut part = problem(kind, "no");
            part["identifier"] = json!({"type": "dns", "value": name});
            part
        };
        let mut whole = problem("compound", "example.org and two more");
        whole["subproblems"] = json!([
            part("caa", "*.example.org"),
            part("rateLimited", "example.net"),
            part("caa", "stranger.example"),
        ]);
        assert_eq!(blames(whole), ["*.example.org"]);
    }

    #[test]
    fn an_authoritys_words_stay_one_short_line() {
        let detail = format!("a\nb\u{1b}{}", "c".repeat(9000));
        let problem = serde_json::from_value(problem("dns", &detail)).unwrap();
        let told = explain(&anyhow::Error::from(instant_acme::Error::Api(problem)).context("no"));
        assert!(told.starts_with("no: the authority says: a b ccc"), "{told}");
        assert_eq!(told.len(), MAX_REASON);
    }
}
