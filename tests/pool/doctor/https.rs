//! Certificates, and sites whose HTTPS the pool would break.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use serde_json::json;

use super::doctor;
use crate::kit::{Authority, Forwarder, HTTPS_PORT, Pool, Reply, SITE, TlsFront, until};

fn tls(stem: &str) -> String {
    format!("tls: {{cert: {stem}.crt, key: {stem}.key}}")
}

#[test]
fn each_fault_of_a_certificate_is_told_as_visitors_would_meet_it() {
    let plan = Pool::plan().proxies("a").site("aliases: [example.test]").site(&tls("www"));
    let plan = ["old", "soon", "private"]
        .into_iter()
        .fold(plan, |plan, stem| plan.another_site_with(&format!("{stem}.test"), &tls(stem)));
    let (pool, authority) = (plan.write(), Authority::new());
    authority.write(&pool, "ca.pem");
    authority.certify(&pool, SITE, "www");
    authority.certify_until(&pool, "old.test", "old", 2001);
    Authority::new().certify(&pool, "private.test", "private");

    let end = Timestamp::now() + SignedDuration::from_hours(5 * 24 - 1);
    let (mut soon, key) =
        (CertificateParams::new(["soon.test".into()]).unwrap(), KeyPair::generate().unwrap());
    soon.not_after =
        date_time_ymd(1970, 1, 1) + Duration::from_secs(end.as_second().unsigned_abs());
    fs::write(pool.path("soon.crt"), soon.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(pool.path("soon.key"), key.serialize_pem()).unwrap();
    pool.start("a");

    until("it knows its own fault", || pool["a"].status().to_string().contains("cannot_serve"));

    let report = doctor(&pool);
    report.expect("FAIL a: the certificate is not for example.test, so browsers will refuse it.");
    report.expect("FAIL a: left out of DNS answers for old.test: its certificate is out of date");
    report.expect("FAIL a: the certificate expired on 2001-01-01. Fix: Renew it");
    report.expect(&format!(
        "warn a: the certificate expires within 5 days, on {}.",
        end.strftime("%F")
    ));
    report.expect("warn a: the certificate is valid until 4000-01-01, but…does not trust it");
}

#[test]
fn a_certificate_that_could_not_be_ordered_is_missed_and_the_reason_is_given() {
    let acme = "tls: {acme: {directory: 'https://127.0.0.1:1/dir'}}";
    let pool = Pool::plan().shield("home").dns("a").proxies("a").site(acme).write();
    let nobody = format!("{}:1/", pool.origin.address.ip());
    pool.edit("127.0.0.1:1/", &nobody);
    pool.start("home a");

    let reason = "warn The last order for a certificate failed:…refused…must reach the authority";
    until("doctor tells why", || doctor(&pool).says(reason));
    doctor(&pool)
        .expect("ok a, home: can fetch the front page.")
        .expect("FAIL a, home: no certificate to show");
}

#[test]
fn a_name_that_the_authority_refused_is_told_with_its_reason() {
    let acme = "tls: {acme: {directory: 'https://127.0.0.1:1/dir'}}";
    let pool = Pool::plan().dns("ns").proxies("a").site(acme).write();
    Authority::new().certify(&pool, SITE, "site");
    let [chain, key] =
        ["site.crt", "site.key"].map(|it| fs::read_to_string(pool.path(it)).unwrap());
    let issued = json!({
        "bundle": {"chain": chain, "key": key, "not_before": 0, "not_after": u32::MAX},
        "directory": "https://127.0.0.1:1/dir",
        "names": [SITE],
        "left_out": {format!("*.{SITE}"): "forbidden (caa)"},
        "received": 0,
        "tried": 0,
    });
    let fact = json!({"certificate": {"site": SITE, "issued": issued}});
    let record = json!({"version": {"stamp": 1, "author": "ns"}, "fact": fact});
    let ledger = json!({"format": 1, "records": [record]});
    fs::create_dir_all(pool.path("state/a")).unwrap();
    fs::write(pool.path("state/a/ledger.json"), ledger.to_string()).unwrap();
    // With its DNS node down, the pool orders nothing.
    pool.start("a");

    let refused = format!("warn The authority has left out *.{SITE}: forbidden (caa).…CAA records");
    until("doctor tells of it", || doctor(&pool).says(&refused));
    doctor(&pool).expect("warn a: the certificate is valid…does not trust it…staging");
}

#[test]
fn a_site_that_answers_https_directly_needs_a_certificate_in_the_pool() {
    let pool = Pool::plan().monitor("home", "access_log: floodway.yaml").proxies("a").start();
    let direct = pool["home"].ip;
    for (host, failures, finding) in [
        ("another.test", 0, "ok It has no `tls`".to_owned()),
        (
            SITE,
            1,
            format!("FAIL {SITE} answers HTTPS at {direct}, but the pool has no certificate"),
        ),
    ] {
        let front = TlsFront::start(&pool.origin, &Authority::new(), host);
        let address: SocketAddr = front.url.trim_start_matches("https://").parse().unwrap();
        let _public_port = Forwarder::start((direct, HTTPS_PORT), address);
        doctor(&pool).fails(failures).expect(&finding);
    }
}

#[test]
fn an_origin_that_ignores_x_forwarded_proto_is_caught_in_its_loop() {
    let pool = Pool::plan().shield("home").proxies("a").site(&tls("site")).write();
    Authority::new().certify(&pool, SITE, "site");
    let to_https = || Reply::status(301).header("Location", &format!("https://{SITE}/"));
    pool.origin.on("/", to_https());
    pool.start("home a");
    let circle = format!("FAIL a, home: a redirect loop: https://{SITE}/ → https://{SITE}/.");
    doctor(&pool).fails(1).expect(&format!("{circle}…seems to ignore X-Forwarded-Proto"));

    pool.origin.on_each("/", move |request| match request.header("X-Forwarded-Proto") {
        Some("https") => Reply::fresh("the front page"),
        _ => to_https(),
    });
    // For a moment the nodes remember that the page could not be shared.
    until("the mended site passes", || doctor(&pool).code == Some(0));
}

#[test]
fn an_origin_whose_certificate_the_nodes_refuse_is_named() {
    let pool = Pool::plan().proxies("a").write();
    let front = TlsFront::start(&pool.origin, &Authority::new(), SITE);
    pool.write_variant("floodway.yaml", &format!("http://{}", pool.origin.address), &front.url);
    pool.start("a");
    let report = doctor(&pool);
    report.fails(1).expect("FAIL a: cannot fetch from the origin https://…`origin_ca_file`");
    report
        .expect("warn Its origin has a certificate for it, but the pool serves it only over HTTP");
}
