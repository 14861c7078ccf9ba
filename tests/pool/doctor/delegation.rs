//! What a resolver and the parent zone say of the site.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::rdata::{CNAME, NULL};
use hickory_proto::rr::{RData, RecordType};

use super::doctor_with;
use super::resolver::{Resolver, name};
use crate::kit::{Pool, SITE, skip};

#[test]
fn each_way_that_a_resolver_can_miss_the_pool_is_told_apart() {
    let pool = Pool::plan().dns("a b").proxies("a").start();
    let (a, b, other) = (pool["a"].ip, pool["b"].ip, pool.origin.address.ip());
    let resolver = Resolver::start(&pool);
    let doctor = || doctor_with(&pool, &resolver);

    resolver.delegate(&[], other);
    doctor().fails(1).expect("FAIL…it is not delegated. Fix:…`floodway delegation`");

    resolver.delegate(&[("a", a), ("old", other)], a);
    doctor().fails(1).expect(&format!("FAIL…no DNS node of the pool: old.{SITE} ({other})."));

    resolver.delegate(&[("ns1", a)], a);
    doctor().fails(0).expect("warn…sends www.example.test to a, but not to b.");

    resolver.delegate(&[("a", a), ("b", b)], other);
    doctor().fails(1).expect(&format!("FAIL {SITE} resolves to {other}, which is neither"));

    let digest = NULL::with([&[0, 1, 13, 2][..], &[7; 32]].concat());
    resolver.add(SITE, RData::Unknown { code: RecordType::DS, rdata: digest });
    doctor().fails(1).expect("FAIL www.example.test has a DS record");

    resolver.fail(SITE, ResponseCode::ServFail);
    doctor().fails(1).expect("FAIL…gets no answer from the name servers…port 53");

    resolver.fail("test", ResponseCode::Refused);
    doctor().fails(1).expect("FAIL…does not resolve names for this machine…`--resolver ADDR`");
}

#[test]
fn stale_glue_that_the_resolver_hides_is_found_at_the_parent() {
    let pool = Pool::plan().dns("a b").proxies("a").write();
    let Ok(parent) = Resolver::parent(&pool) else { return skip("the right to bind port 53") };
    pool.start("a b");
    let (a, b, other) = (pool["a"].ip, pool["b"].ip, parent.address.ip());
    let resolver = Resolver::start(&pool);
    resolver.delegate(&[("a", a), ("b", b)], a);
    doctor_with(&pool, &resolver).fails(0).expect("skip…the glue is unchecked");

    resolver.add_server("example.test", "ns.provider.test", other);
    parent.delegate(&[("a", a), ("b", other)], a);
    let stale = format!("FAIL The parent zone sends…no DNS node of the pool: b.{SITE} ({other}).");
    doctor_with(&pool, &resolver).fails(1).expect(&stale);

    parent.delegate(&[("a", a), ("b", b)], a);
    doctor_with(&pool, &resolver)
        .fails(0)
        .expect("ok The parent zone sends www.example.test to a, b.");
}

#[test]
fn an_origin_that_is_a_cname_of_the_site_is_found() {
    // No proxy runs, so no node looks the origin's name up.
    let pool = Pool::plan().dns("ns").proxies("a").write();
    pool.write_variant("floodway.yaml", &pool.origin.address.to_string(), "web.example.test:81");
    pool.start("ns");
    let resolver = Resolver::start(&pool);
    resolver.delegate(&[("ns", pool["ns"].ip)], pool["a"].ip);
    resolver.add("web.example.test", RData::CNAME(CNAME(name(SITE))));
    let report = doctor_with(&pool, &resolver);
    report.fails(2).expect("FAIL The origin web.example.test is a CNAME of www.example.test");
}
