//! What is said of a store node that misses shards, given what the nodes say of their disks.

use floodway_store::client::Shards;
use serde_json::{Value, from_value, json};

use super::*;

const POOL: &str = "\
store: {data: 1, parity: 1, scrub: 1MB/s}
nodes:
  a: {address: 192.0.2.1, roles: [store, proxy]}
  b: {address: 192.0.2.2, roles: [store]}
  c: {address: 192.0.2.3, roles: [store]}
sites:
  files.test: {}
";

/// `c` misses 3 shards of 600 MB in all. Every live node gives the same `stats`.
fn said_of_c(is_up: bool, stats: Value) -> String {
    let node = |up| json!({"up": up, "roles": [], "queue": 0, "load": "light"});
    let nodes = json!({"a": node(true), "b": node(true), "c": node(is_up)});
    let status = from_value(json!({"node": "a", "nodes": nodes, "sites": {}})).unwrap();
    let stats = json!({"store": stats});
    let pool_stats = from_value(json!({"a": stats, "b": stats, "c": stats})).unwrap();
    let mut census = Census::default();
    census.nodes.entry("c".parse().unwrap()).or_default().missing =
        Shards { count: 3, bytes: 600_000_000, value_bytes: 600_000_000 };
    let summary = StoreSummary::of(&Config::example(POOL), &status, &pool_stats, Some(&census));
    summary.unwrap().concerns.iter().map(Concern::to_string).collect()
}

#[test]
fn a_rebuild_is_given_its_time_or_the_reason_why_it_does_not_happen() {
    let (older_version, roomy) = (Value::Null, json!({"room": 1 << 30}));
    for (is_up, stats, words) in [
        (
            true,
            &roomy,
            "is rebuilding 3 shards (572.2 MiB), which should be done within 11 minutes",
        ),
        (true, &older_version, "is rebuilding 3 shards"),
        (true, &json!({"room": 1024}), "(572.2 MiB): it has room for only 1.0 KiB. Free space"),
        (true, &json!({"repair_fault": "too few\n  b: down"}), "Its last error: too few b: down."),
        (false, &roomy, "the others then rebuild them within 11 minutes."),
        (false, &older_version, "take it out of the file"),
        (false, &json!({"room": 1024}), "once there is room for about 286.1 MiB on a, b."),
    ] {
        let said = said_of_c(is_up, stats.clone());
        assert!(said.contains(words), "{said}");
    }
}
