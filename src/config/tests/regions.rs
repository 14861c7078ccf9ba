//! Regions, the database of countries, and replication.

use std::time::Duration;

use floodway_overlay::placement::DemandThresholds;

use super::{COUNTRIES, Folder, plus};
use crate::config::FilesToLoad;

fn in_east(lines: &str) -> String {
    plus(lines).replace("[dns, proxy]", "[dns, proxy]\n    region: East")
}

#[test]
fn regions_and_thresholds_reach_those_who_act_on_them() {
    let folder = Folder::new();
    folder.write("countries.mmdb", COUNTRIES);
    let config = folder.load(in_east(
        "geoip_file: countries.mmdb\nregions: {EAST: {networks: 192.0.2.9/24, countries: [no, jp]}}\n\
         overlay: {replication: Demand, demand: {upper: 20, window: 1m}}",
    ));
    let (roster, kyoto) = (config.roster(), "kyoto".parse().unwrap());
    assert_eq!(
        [&roster.regions[&kyoto], &roster.regions["home"]].map(|it| it.as_str()),
        ["east", "default"]
    );
    assert_eq!(roster.visitor_regions, ["east".parse().unwrap()].into());
    let east = &config.regions["east"];
    assert_eq!(
        (east.networks[0].to_string(), east.countries.join(" ")),
        ("192.0.2.0/24".into(), "JP NO".into())
    );
    let thresholds = DemandThresholds { upper: 20, lower: 10, window: Duration::from_mins(1) };
    assert_eq!(config.proxy_settings(&kyoto).unwrap().demand, Some(thresholds));
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let folder = Folder::new();
    folder.write("packed.gz", [0x1f, 0x8b, 8, 0]);
    folder.write("cut.mmdb", &COUNTRIES[..COUNTRIES.len() / 2]);
    for (lines, words) in [
        ("regions: {east: {}}", "it has no visitors"),
        ("regions: {east: {countries: JP}}", "Add `geoip_file"),
        ("regions: {east: {countries: Japan}}", "two letters"),
        ("regions: {east: {countries: uk}}", "Write `GB`"),
        ("regions: {east: {countries: EU}}", "List its countries"),
        ("regions: {east: {nodes: [kyoto]}}", "`region: east` on each"),
        ("regions: {networks: [10.0.0.0/8]}", "wrong level"),
        ("regions: {a b: {networks: 10.0.0.0/8}}", "cannot name a region"),
        (
            "regions: {a: {networks: 10.0.0.0/8}, b: {networks: 10.1.0.0/8}}",
            "already in the region `a`",
        ),
        ("geoip_file: none.mmdb", "cannot read"),
        ("geoip_file: packed.gz", "Unpack it"),
        ("geoip_file: cut.mmdb", "no database of countries"),
        ("overlay: {demand: {upper: 9}}", "Add `replication: demand`"),
        ("overlay: {replication: demand, search: {hops: 1}}", "makes no search"),
        ("overlay: {replication: demand, demand: {upper: 3, lower: 4}}", "is above `upper`"),
    ] {
        let error = folder.error(in_east(lines));
        assert!(error.contains(words), "{lines}: {error}");
    }
}

#[test]
fn only_a_dns_node_needs_the_database() {
    let pool = in_east("geoip_file: none.mmdb\nregions: {east: {countries: JP}}");
    let loads = |node: &str| {
        Folder::new().load_for(FilesToLoad::Node(&node.parse().unwrap()), &pool).is_ok()
    };
    assert_eq!([loads("home"), loads("kyoto")], [true, false]);
}

#[test]
fn a_region_without_a_node_is_warned_of() {
    let warnings = Folder::new().load(in_east("regions: {eats: {networks: 10.0.0.0/8}}")).warnings;
    assert!(warnings.iter().any(|it| it.to_string().contains("regions.eats: no node is in it")));
}

#[test]
fn regions_are_compared_by_what_they_mean() {
    let config = Folder::new().load(in_east("regions: {east: {networks: [10.0.0.0/8, '::1']}}"));
    let differences = |lines| config.differences(&in_east(lines)).unwrap();
    assert_eq!(differences("regions: {East: {networks: ['::1/128', 10.0.0.1/8]}}"), [""; 0]);
    assert_eq!(differences("overlay: {replication: demand}"), ["overlay", "regions"]);
}

#[test]
fn a_region_without_a_family_that_others_have_is_warned_of() {
    let pool = in_east("regions: {east: {networks: 10.0.0.0/8}}");
    let pool = pool.replace("  kyoto:", "  lima: {address: '2001:db8::1', roles: proxy}\n  kyoto:");
    let warnings = Folder::new().load(pool).warnings;
    assert!(warnings.iter().any(|it| it.to_string().contains("east: it has no IPv6 proxy")));
}
