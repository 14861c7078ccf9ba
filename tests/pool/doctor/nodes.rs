//! Nodes that are down, cannot reach each other, have a closed port, or disagree on their settings.

use std::fs;
use std::path::Path;

use super::doctor;
use crate::kit::{Forwarder, HTTP_PORT, Pool, SITE, skip};

#[test]
fn a_node_that_is_down_or_has_another_secret_is_named_once() {
    let pool = Pool::plan().proxies("a b c").write();
    let report = doctor(&pool);
    report.fails(3).expect("FAIL a: down:…Fix: Start it");
    assert!(report.text.ends_with("error: the pool is not ready: 3 failures, 0 warnings\n"));

    pool.start("a");
    pool["b"].start_from(pool.file_with_another_secret());
    let report = doctor(&pool);
    report.expect("ok a: up.").expect("FAIL b: has another secret");
    report.expect("FAIL c: down:…`floodway run --node c`");
}

#[test]
fn nodes_that_run_but_cannot_hear_each_other_are_named() {
    let pool = Pool::plan().proxies("a b").write();
    let nowhere = pool.origin.address.ip();
    for (node, other) in [("a", "b"), ("b", "a")] {
        let [old, new] = [pool[other].ip, nowhere].map(|ip| format!("address: {ip},"));
        pool.write_variant(&format!("{node}.yaml"), &old, &new);
        pool[node].start_from(&format!("{node}.yaml"));
    }
    let report = doctor(&pool);
    report.expect("FAIL a: cannot hear b, which is running. Fix: Open TCP port 14946");
    report
        .expect("FAIL b: cannot hear a")
        .expect("FAIL b:…differs from this one in nodes.a.address");
}

#[test]
fn a_node_that_only_this_machine_cannot_reach_is_not_called_down() {
    let pool = Pool::plan().proxies("a b").start();
    let [old, new] = [pool["b"].ip, pool.origin.address.ip()].map(|ip| format!("address: {ip},"));
    pool.write_variant("floodway.yaml", &old, &new);
    doctor(&pool).expect("FAIL b: other nodes hear it, but from this machine…unreachable");
}

#[test]
fn a_port_that_is_shut_or_has_another_server_behind_it_fails() {
    let pool = Pool::plan().dns("a").proxies("a").write();
    pool.write_variant("moved.yaml", "dns: 14053, http: 14080", "dns: 14054, http: 14081");
    pool["a"].start_from("moved.yaml");
    let ip = pool["a"].ip;
    let report = doctor(&pool);
    report.expect(&format!("FAIL a: no DNS at UDP {ip}:14053…Open UDP port 14053"));
    report.expect(&format!("FAIL a: no DNS at TCP {ip}:14053"));
    report.expect(&format!("FAIL a: no HTTP at TCP {ip}:14080"));

    let _squatter = Forwarder::start((ip, HTTP_PORT), pool.origin.address);
    doctor(&pool).expect(&format!("FAIL a: another server answers HTTP at TCP {ip}:14080."));
}

#[test]
fn pool_files_differ_by_their_meaning_and_not_by_their_spelling() {
    let pool = Pool::plan().proxies("a b c").site("ttl: 1m").write();
    let text = fs::read_to_string(pool.path("floodway.yaml")).unwrap();
    let respelled =
        text.replace("ttl: 1m", "TTL: 60, cache: {stale: 1h}").replace('\n', " # x\r\n");
    fs::write(pool.path("respelled.yaml"), format!("\u{feff}{respelled}")).unwrap();
    pool.write_variant("changed.yaml", "ttl: 1m", "ttl: 61, cache: {stale: 2h}");
    pool["b"].start_from("respelled.yaml");
    pool["c"].start_from("changed.yaml");
    pool.start("a");

    let report = doctor(&pool);
    report.fails(1).expect("ok a, b: running from the same pool file");
    report
        .expect(&format!("FAIL c:…differs from this one in sites.{SITE}.cache, sites.{SITE}.ttl."));
}

#[test]
fn dns_nodes_with_different_editions_of_a_zone_are_named() {
    let pool = Pool::plan().dns("a b").proxies("a").top("zones: example.zone").write();
    for (node, serial) in [("a", 7), ("b", 8)] {
        let zone = format!("example.test. SOA a admin {serial} 2h 30m 2w 5m");
        fs::write(pool.path("example.zone"), zone).unwrap();
        pool.start(node);
    }
    fs::remove_file(pool.path("example.zone")).unwrap();
    let report = doctor(&pool);
    report.expect("FAIL The zone file of example.test…differs: serial 7 at a, 8 at b.");
    report.expect("FAIL…no name servers for example.test: it is not delegated");
}

#[test]
fn a_clock_that_is_wrong_is_named() {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    if !Path::new(&library).exists() {
        return skip("libfaketime");
    }
    let pool = Pool::plan().proxies("a b").write();
    pool["b"]
        .start_after(&format!("export LD_PRELOAD={library} FAKETIME=-2h DONT_FAKE_MONOTONIC=1"));
    pool.start("a");
    doctor(&pool)
        .fails(1)
        .expect("FAIL b: the clock is…behind the others…NTP")
        .expect("ok a: the clock");
}

#[test]
fn a_monitor_that_cannot_read_its_log_fails_and_a_forgotten_pin_warns() {
    let pool = Pool::plan().monitor("home", "access_log: access.log").proxies("a").start();
    doctor(&pool).fails(1).expect("FAIL home: will see no crowd, since it cannot read access.log");

    fs::write(pool.path("access.log"), "").unwrap();
    assert_eq!(pool.run(&format!("pin {SITE} direct")).code, Some(0));
    doctor(&pool)
        .fails(0)
        .expect(&format!("warn {SITE} is pinned direct…`floodway pin {SITE} auto`"));
}
