//! Where a monitored site's visitors are sent, in calm times and in a crowd.

use std::fs;

use super::doctor;
use crate::kit::{Forwarder, HTTP_PORT, Pool};

const WATCHED: &str = "monitor: {node: home, access_log: access.log}";

#[test]
fn a_direct_address_at_which_no_web_server_answers_is_warned_of() {
    let pool = Pool::plan().monitor("home", "access_log: floodway.yaml").proxies("a").start();
    let ip = pool["home"].ip;
    let warning = format!("warn In calm times DNS sends visitors to {ip}:14080…refused…`direct`");
    doctor(&pool).fails(0).expect(&warning);

    let _public_port = Forwarder::start((ip, HTTP_PORT), pool.origin.address);
    doctor(&pool).fails(0).expect(&format!("ok It answers directly, at {ip}:14080."));
}

#[test]
fn a_watched_site_whose_direct_address_is_another_sites_shield_fails() {
    let pool = Pool::plan().shield("home").proxies("a").another_site_with("blog.test", WATCHED);
    let pool = pool.write();
    fs::write(pool.path("access.log"), "").unwrap();
    pool.start("home a");
    assert_eq!(pool["home"].request("GET", "/").host("blog.test").fetch().status, 421);
    doctor(&pool).fails(1).expect("FAIL In calm times DNS sends visitors…does not serve it");
}

#[test]
fn a_pool_that_cannot_move_a_crowd_says_so() {
    for (plan, lack) in [(Pool::plan(), "proxy"), (Pool::plan().proxies("a"), "DNS node")] {
        let pool = plan.shield("home").start();
        doctor(&pool).fails(0).expect(&format!("warn The pool has no {lack}, so"));
    }
}
