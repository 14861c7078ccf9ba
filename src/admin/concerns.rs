//! What an operator should put right, in sentences, the gravest first.

use std::collections::BTreeMap;

use floodway_overlay::NodeId;

use super::overview::Accounts;
use crate::chronicle::Validity;
use crate::status::Status;

pub(super) fn of(status: &Status, accounts: &Accounts) -> Vec<String> {
    let mut concerns = Vec::new();
    for site in status.sites.keys().filter(|site| status.proxies_for(site) == 0) {
        concerns.push(format!("No proxy can serve {site}, so a crowd has nowhere to go."));
    }
    for (site, account) in accounts.values().flat_map(|account| &account.sites) {
        let failing = |fault| format!("The origin of {site} fails its probe: {fault}.");
        concerns.extend(account.probe_fault.as_ref().map(failing));
    }
    for (node, account) in accounts {
        for (site, account) in &account.sites {
            concerns.extend(account.unreadable_log.as_ref().map(|log| {
                format!("{node} will see no crowd at {site}, since it cannot read {log}.")
            }));
        }
    }
    let down = status.down();
    let verb = if down.len() == 1 { "is" } else { "are" };
    concerns.extend(listed(&down).map(|nodes| format!("{nodes} {verb} down.")));
    concerns.extend(status.left_out());
    concerns.extend(certificates(status, accounts));
    for (name, _) in accounts.iter().filter(|(_, account)| account.has_refused_reload) {
        concerns
            .push(format!("{name} refused its pool file at the last reload; its log says why."));
    }
    for (name, site) in status.sites.iter().filter(|(_, site)| site.pinned) {
        let undo = format!("floodway pin {name} auto");
        concerns.push(format!("{name} is pinned {} until you run `{undo}`.", site.state));
    }
    let mute = status.nodes.iter().filter(|(name, node)| node.up && !accounts.contains_key(*name));
    let mute: Vec<_> = mute.map(|(name, _)| name.clone()).collect();
    concerns.extend(listed(&mute).map(|nodes| format!("Figures from {nodes} are missing.")));
    concerns
}

/// What is true of several nodes is said once.
fn certificates(status: &Status, accounts: &Accounts) -> impl Iterator<Item = String> {
    let (mut flawed, mut refused) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
    let mut failures = BTreeMap::new();
    for (node, account) in accounts {
        for (site, account) in &account.sites {
            let is_told =
                status.nodes.get(node).is_some_and(|it| it.cannot_serve.contains_key(site));
            if let Some(flaw) = account.validity.filter(|_| !is_told).and_then(flaw) {
                flawed.entry((site, flaw)).or_default().push(node.clone());
            }
            refused.extend(account.refused_names.iter().map(|(name, why)| ((site, name), why)));
            failures.extend(account.order_failure.as_ref().map(|why| (site, why)));
        }
    }
    let flawed = flawed.into_iter().filter_map(|((site, flaw), nodes)| {
        Some(format!("The certificate for {site} {flaw} at {}.", listed(&nodes)?))
    });
    let refused = refused.into_iter().map(|((site, name), why)| {
        format!("{name} is left out of the certificate for {site}: {why}.")
    });
    let failures = failures
        .into_iter()
        .map(|(site, why)| format!("The pool could not get a certificate for {site}: {why}."));
    flawed.chain(failures).chain(refused)
}

fn flaw(validity: Validity) -> Option<String> {
    Some(match validity {
        Validity::Sound => return None,
        Validity::Missing => "is missing".into(),
        Validity::NotYet => "is not valid yet".into(),
        Validity::Expiring(1) => "expires within a day".into(),
        Validity::Expiring(days) => format!("expires within {days} days"),
        Validity::Expired => "has expired".into(),
    })
}

fn listed(nodes: &[NodeId]) -> Option<String> {
    let names: Vec<_> = nodes.iter().map(NodeId::as_str).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn each_thing_that_is_amiss_gets_a_sentence() {
        let node = |up, role, cannot_serve| json!({"up": up, "roles": [role], "queue": 0, "load": "light", "cannot_serve": cannot_serve});
        let status = json!({
            "node": "home",
            "nodes": {
                "home": node(true, "monitor", json!({})),
                "a": node(false, "proxy", json!({})),
                "b": node(true, "proxy", json!({"news": "its port is shut"})),
            },
            "sites": {
                "blog": {"state": "direct", "pinned": true, "rate": 0},
                "news": {"state": "direct", "pinned": false, "rate": 0},
            },
        });
        let accounts = json!({"home": {"has_refused_reload": true, "sites": {"blog": {"probe_fault": "it answered 500"}}}});
        let expected = [
            "No proxy can serve news, so a crowd has nowhere to go.",
            "The origin of blog fails its probe: it answered 500.",
            "a is down.",
            "b is left out for news: its port is shut.",
            "home refused its pool file at the last reload; its log says why.",
            "blog is pinned direct until you run `floodway pin blog auto`.",
            "Figures from b are missing.",
        ];
        assert_eq!(of(&from_value(status).unwrap(), &from_value(accounts).unwrap()), expected);
    }

    #[test]
    fn a_flaw_that_several_nodes_certificates_share_is_told_once() {
        let node = json!({"up": true, "roles": ["proxy"], "queue": 0, "load": "light"});
        let status = json!({"node": "a", "nodes": {"a": node, "b": node, "c": node}, "sites": {}});
        let account = |validity| json!({"sites": {"news": {"validity": validity, "order_failure": "it is busy", "refused_names": {"*.news": "no (caa)"}}}});
        let (soon, sound) = (json!({"expiring": 9}), json!("sound"));
        let accounts = json!({"a": account(&soon), "b": account(&sound), "c": account(&soon)});
        let expected = [
            "The certificate for news expires within 9 days at a, c.",
            "The pool could not get a certificate for news: it is busy.",
            "*.news is left out of the certificate for news: no (caa).",
        ];
        assert_eq!(of(&from_value(status).unwrap(), &from_value(accounts).unwrap()), expected);
    }
}
