//! Certificates that the pool orders from Pebble, which validates through the pool's own DNS.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rustix::process::Signal;
use serde_json::json;

use super::pebble::{self, ACME, Pebble};
use super::resolver::Resolver;
use crate::kit::{
    Authority, DNS_PORT, Node, Origin, Pool, Reply, SITE, TlsFront, Transport, require_programs,
    throughout_eq, until, until_eq,
};

const CHALLENGE: &str = "_acme-challenge.www.example.test";

fn dns_port(node: &Node) -> SocketAddr {
    (node.ip, DNS_PORT).into()
}

/// Returns a pool with the DNS nodes `ns1` and `ns2` and the proxy `a`, none of them running yet,
/// and a resolver that asks both DNS nodes.
fn planned(aliases: &str) -> (Pool, Resolver) {
    let plan = Pool::plan().dns("ns1 ns2").proxies("a");
    let pool = plan.site(&format!("aliases: [{aliases}], tls: {{{ACME}, redirect: true}}")).write();
    let resolver =
        Resolver::start(pebble::prepare(&pool).ip(), pool.each("ns1 ns2").map(dns_port).collect());
    (pool, resolver)
}

#[track_caller]
fn until_certified(pebble: &Pebble, node: &Node, host: &str) {
    until(&format!("{} proves to be {host}", node.name), || pebble.vouches_for(node, host));
}

#[test]
fn one_order_gives_every_serving_node_a_certificate_that_outlasts_restarts() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let plan = Pool::plan().shield("home").dns("ns1 ns2").proxies("a late");
    let pool = plan.site(&format!("aliases: [example.test], tls: {{{ACME}}}")).write();
    let servers = pool.each("ns1 ns2").map(dns_port).collect();
    let resolver = Resolver::start(pebble::prepare(&pool).ip(), servers);
    let pebble = Pebble::start(&pool, resolver.address, json!({}));
    pool.start("home ns1 ns2 a late");
    pool.kill("late");
    let _ = fs::remove_dir_all(pool.path("state/late"));
    for node in pool.each("home a") {
        for host in [SITE, "example.test", "a.www.example.test"] {
            until_certified(&pebble, node, host);
        }
    }

    let mut seen = resolver.state.lock().seen.clone();
    seen.sort();
    seen.dedup();
    assert_eq!(
        seen,
        [("_acme-challenge.example.test".into(), vec![1, 1]), (CHALLENGE.into(), vec![2, 2])]
    );
    for node in pool.each("ns1 ns2") {
        let code = || node.ask(CHALLENGE, RecordType::TXT, Transport::Udp).response_code;
        until_eq("the challenge's name", code, ResponseCode::NXDomain);
    }

    // The node that would order first comes back with an empty disk, and must not order again.
    pool.kill("ns1");
    fs::remove_dir_all(pool.path("state/ns1")).unwrap();
    pool.start("ns1 late");
    until_certified(&pebble, &pool["late"], SITE);
    throughout_eq(2, "orders", || pebble.orders(), 1);
    assert!(
        pool["late"].certificate_expiry() > 0
            && pool["late"].certificate_expiry() == pool["home"].certificate_expiry()
    );

    for node in pool.nodes() {
        let ledger = pool.path(&format!("state/{}/ledger.json", node.name));
        until("the key is stored", || {
            fs::read_to_string(&ledger).is_ok_and(|text| text.contains("BEGIN CERTIFICATE"))
        });
        assert_eq!(fs::metadata(ledger).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(node.times_logged("PRIVATE KEY"), 0);
    }
    pool.kill("home ns1 ns2 a late");
    pool.start("a");
    assert!(pebble.vouches_for(&pool["a"], SITE));
}

#[test]
fn sites_in_a_zone_file_are_validated_by_its_dns_node_under_one_account() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (plan, tls) = (Pool::plan().dns("a").proxies("a"), format!("tls: {{{ACME}}}"));
    let plan = plan.site(&tls).another_site_with("example.test", &tls);
    let pool = plan.top("zones: [example.zone]").write();
    let zone = "$ORIGIN example.test.\n@ 1h SOA a admin 1 2h 30m 2w 5m\n\
                _acme-challenge TXT theirs\n_acme-challenge.www CNAME elsewhere.test.\n";
    fs::write(pool.path("example.zone"), zone).unwrap();
    pebble::prepare(&pool);
    let pebble = Pebble::start(&pool, dns_port(&pool["a"]), json!({}));
    pool.start("a");

    until_certified(&pebble, &pool["a"], "example.test");
    until_certified(&pebble, &pool["a"], "a.www.example.test");
    assert_eq!((pebble.certificates(), pebble.accounts()), (2, 1));
    let first =
        || pool["a"].ask(CHALLENGE, RecordType::TXT, Transport::Udp).answers[0].record_type();
    until_eq("what the file has", first, RecordType::CNAME);
}

#[test]
fn aliases_that_cannot_be_had_are_left_out_and_the_rest_are_issued() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (pool, resolver) = planned("astray.test, banned.test, example.test");
    resolver.state.lock().undelegated.insert("_acme-challenge.astray.test".into());
    let pebble =
        Pebble::start(&pool, resolver.address, json!({"domainBlocklist": ["banned.test"]}));
    pool.start("ns1 ns2 a");

    let a = &pool["a"];
    until_certified(&pebble, a, SITE);
    let hosts = ["example.test", "a.www.example.test", "astray.test", "banned.test"];
    assert_eq!(hosts.map(|host| pebble.vouches_for(a, host)), [true, true, false, false]);
    let plain = |host| a.request("GET", "/").host(host).fetch().status;
    assert_eq!([plain(SITE), plain("astray.test")], [301, 200]);
    for name in ["astray.test", "banned.test"] {
        a.assert_logged_once(&format!("{name} is left out of the certificate"));
    }
    throughout_eq(2, "orders", || pebble.orders(), 2);

    // Another name that fails is no reason for a second certificate with the same names.
    pool.write_variant("floodway.yaml", "astray.test", "astray.test, more.banned.test");
    pool.nodes().for_each(|node| node.signal(Signal::HUP));
    a.until_logged("more.banned.test is left out");
    assert_eq!(pebble.certificates(), 1);
}

/// Pebble reads no CAA records. But it remembers a name that it has validated, so with the
/// challenge's name out of reach it refuses the wildcard alone, as a CAA record would make it.
#[test]
fn without_the_wildcard_an_alias_below_it_is_asked_for_by_name() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (pool, resolver) = planned("shop.www.example.test");
    let pebble = Pebble::start(&pool, resolver.address, json!({}));
    let wanted = fs::read_to_string(pool.path("floodway.yaml")).unwrap();
    let earlier = wanted.replace(" www.example.test:", " earlier.test:").replace("shop.", "");
    fs::write(pool.path("floodway.yaml"), earlier).unwrap();
    pool.start("ns1 ns2 a");
    let a = &pool["a"];
    until_certified(&pebble, a, SITE);

    resolver.state.lock().undelegated.insert(CHALLENGE.into());
    fs::write(pool.path("floodway.yaml"), wanted).unwrap();
    pool.nodes().for_each(|node| node.signal(Signal::HUP));
    until_certified(&pebble, a, "shop.www.example.test");
    assert_eq!([SITE, "a.www.example.test"].map(|host| pebble.vouches_for(a, host)), [true, false]);
    a.assert_logged_once(&format!("*.{SITE} is left out of the certificate"));
}

#[test]
fn until_the_first_certificate_visitors_are_served_over_http() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (pool, resolver) = planned("");
    resolver.state.lock().undelegated.insert(CHALLENGE.into());
    let pebble = Pebble::start(&pool, resolver.address, json!({}));
    pool.start("ns1 ns2 a");

    let a = &pool["a"];
    a.until_logged(&format!("{SITE}: {SITE} cannot be validated"));
    until_eq("the answer", || pool.answer(), "a");
    assert_eq!((a.get("/").status, a.certificate_expiry()), (200, 0));

    // A change of the settings ends the back-off, however long it has grown.
    resolver.state.lock().undelegated.clear();
    pool.write_variant("floodway.yaml", "admin@", "another@");
    pool.nodes().for_each(|node| node.signal(Signal::HUP));
    until_certified(&pebble, a, SITE);
    assert_eq!(a.get("/").status, 301);
}

#[test]
fn renewal_goes_on_when_the_node_that_ordered_has_died() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (pool, resolver) = planned("");
    let pebble = Pebble::start(&pool, resolver.address, json!({"certificateValidityPeriod": 12}));
    pool.start("ns1 ns2 a");
    until("a has a certificate", || pool["a"].certificate_expiry() > 0);
    pool.kill("ns1");
    let first = pool["a"].certificate_expiry();

    until("a has another", || pool["a"].certificate_expiry() > first);
    until_certified(&pebble, &pool["a"], SITE);
    pool["ns2"].until_logged("in the last third of its life");
    assert_eq!(pebble.accounts(), 1);
}

#[test]
fn a_new_alias_is_ordered_on_a_reload_though_the_authority_has_forgotten_the_account() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let (pool, resolver) = planned("");
    let pebble = Pebble::start(&pool, resolver.address, json!({}));
    pool.start("ns1 ns2 a");
    until_certified(&pebble, &pool["a"], SITE);
    drop(pebble);

    let pebble = Pebble::start(&pool, resolver.address, json!({}));
    pool.write_variant("floodway.yaml", "aliases: []", "aliases: [example.test]");
    pool.nodes().for_each(|node| node.signal(Signal::HUP));
    until_certified(&pebble, &pool["a"], "example.test");
    assert_eq!(pebble.certificates(), 1);
}

#[test]
fn a_site_that_leaves_its_files_does_not_fall_back_on_a_trial_with_another_authority() {
    if !require_programs(&["pebble"]) {
        return;
    }
    let pool = Pool::plan().dns("a").proxies("a").site(&format!("tls: {{{ACME}}}")).write();
    pebble::prepare(&pool);
    let (a, authority) = (&pool["a"], Authority::new());
    let pebble = Pebble::start(&pool, dns_port(a), json!({}));
    pool.start("a");
    until_certified(&pebble, a, SITE);

    let trial = fs::read_to_string(pool.path("floodway.yaml")).unwrap();
    let acme = ACME.replace("127.0.0.1:1", &pebble::address(&pool).to_string());
    let (files, ordered) = ("cert: site.crt, key: site.key", a.certificate_expiry());
    authority.certify(&pool, SITE, "site");
    pool.edit(&acme, files);
    a.signal(Signal::HUP);
    until("a shows the files' certificate", || a.certificate_expiry() > ordered);

    fs::write(pool.path("floodway.yaml"), trial.replace("/dir'", "/elsewhere'")).unwrap();
    a.signal(Signal::HUP);
    a.until_logged("could not get a certificate");
    throughout_eq(1, "the files' certificate", || authority.connect(a, SITE).is_ok(), true);

    fs::write(pool.path("floodway.yaml"), trial).unwrap();
    a.signal(Signal::HUP);
    until_certified(&pebble, a, SITE);
    assert_eq!(pebble.certificates(), 1);
}

#[test]
fn a_rate_limit_holds_across_a_reload_and_a_restart() {
    let pool = Pool::plan().dns("a").proxies("a").site(&format!("tls: {{{ACME}}}")).write();
    let (limiter, authority) = (Origin::start(pool["a"].ip), Authority::new());
    let problem = json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many"});
    let front = TlsFront::start(&limiter, &authority, &pool["a"].ip.to_string());
    let url = |path| format!("{}/{path}", front.url);
    let directory =
        json!({"newNonce": url("nonce"), "newAccount": url("new"), "newOrder": url("order")});
    limiter.on("/dir", Reply::ok(directory.to_string()));
    limiter.on("/nonce", Reply::ok("").header("Replay-Nonce", "once"));
    limiter.on("/new", Reply::status(429).header("Retry-After", "7200").then(problem.to_string()));
    authority.write(&pool, "ca.pem");
    pool.write_variant("floodway.yaml", "https://127.0.0.1:1", &front.url);
    pool.start("a");

    let told = "the authority says: too many (rateLimited); the next try is in 7202s";
    pool["a"].until_logged(told);
    until("the pause is stored", || {
        fs::read_to_string(pool.path("state/a/ledger.json")).is_ok_and(|text| text.contains("7202"))
    });
    pool["a"].signal(Signal::HUP);
    throughout_eq(1, "requests for an account", || limiter.count("/new"), 1);
    pool.kill("a");
    pool.start("a");
    throughout_eq(7, "requests for an account", || limiter.count("/new"), 1);
}
