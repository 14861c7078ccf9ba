//! SIGHUP: a running pool takes up a changed pool file.

use std::collections::BTreeSet;
use std::fs;

use hickory_proto::rr::RecordType;

use crate::kit::{
    Authority, Crowd, Gate, Pool, Reply, SITE, Transport, throughout_eq, until, until_eq,
};

#[track_caller]
fn reload(pool: &Pool, names: &str) {
    for node in pool.each(names) {
        let logged = node.reload();
        assert!(logged.contains("reloaded floodway.yaml"), "{logged}");
    }
}

#[test]
fn a_new_site_is_served_and_nothing_that_was_cached_or_under_way_is_lost() {
    let (pool, gate) = (Pool::plan().dns("ns").proxies("a").start(), Gate::closed());
    pool.origin.on("/news", Reply::fresh("a flood"));
    pool.origin.on("/film", Reply::fresh("one ").then_wait_at(&gate).then("two"));
    pool["a"].get("/news");
    let mut download = pool["a"].request("GET", "/film").send().head();
    download.expect("one ");

    let origin = pool.origin.address;
    pool.edit("sites:", &format!("sites:\n  new.test: {{origin: 'http://{origin}'}}"));
    reload(&pool, "a ns");
    assert_eq!(pool.answer(), "a", "the old site is never direct in between");
    let new_answer = || pool.names_in(&pool["ns"].ask("new.test", RecordType::A, Transport::Udp));
    until_eq("the new site's answer", new_answer, ["a"]);
    assert_eq!(pool["a"].request("GET", "/").host("new.test").fetch().status, 200);

    gate.open();
    assert_eq!(download.finish().text(), "one two");
    assert_eq!((pool["a"].get("/news").text(), pool.origin.count("/news")), ("a flood", 1));
}

#[test]
fn a_bad_file_or_a_change_that_needs_a_restart_changes_nothing_and_says_why() {
    let pool = Pool::plan().proxies("a").node("a", "threads: 1").site("ttl: 5s").start();
    pool.edit("ttl: 5s", "aliases: [alias.test]");
    for (old, new, why) in [
        ("threads: 1", "treads: 1", "Did you mean `threads`?"),
        ("threads: 1", "threads: 2", "it takes a restart to change `nodes.a.threads`"),
        ("roles: [proxy]", "roles: [proxy, dns]", "a restart to change `nodes.a.roles`"),
        ("threads: 1", "threads: 1, access_log: no/such/folder", "cannot open the access log"),
    ] {
        pool.edit(old, new);
        let logged = pool["a"].reload();
        assert!(logged.contains("nothing has changed") && logged.contains(why), "{logged}");
        assert_eq!(pool["a"].request("GET", "/").host("alias.test").fetch().status, 421);
        assert_eq!(pool["a"].metric("floodway_reload_failed"), 1.0);
        pool.edit(new, old);
    }
    reload(&pool, "a");
    assert_eq!(pool["a"].request("GET", "/").host("alias.test").fetch().status, 200);
    assert_eq!(pool["a"].metric("floodway_reload_failed"), 0.0);
}

#[test]
fn a_node_is_added_and_removed_while_the_others_run() {
    let pool = Pool::plan().dns("ns").proxies("a b").write();
    pool.write_variant("whole.yaml", "nodes:", "nodes:");
    pool.edit("  b: {", "# b: {");
    pool.start("ns a");
    pool["b"].start_from("whole.yaml");
    until_eq("the answer", || pool.answer(), "a");

    pool.edit("# b: {", "  b: {");
    reload(&pool, "ns a");
    until_eq("the answer with b added", || pool.answer(), "a b");
    pool.settle();

    pool.edit("  b: {", "# b: {");
    reload(&pool, "ns a");
    until_eq("the answer with b removed", || pool.answer(), "a");
    until_eq("whom b sees", || pool["b"].sees(), "b");
    assert_eq!(pool["a"].sees(), "a ns");
}

#[test]
fn a_proxy_that_is_added_during_a_crowd_gets_the_hot_page() {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a b");
    let pool = plan.site("trigger: {rate: 10, window: 1s}").write();
    pool.origin.on("/news", Reply::fresh("a flood"));
    let has_the_news = |proxy: &str| {
        let copy = pool[proxy].request("GET", "/news").header("Cache-Control", "only-if-cached");
        copy.fetch().status == 200
    };
    pool.edit("  b: {", "# b: {");
    pool.start("home ns a");
    let crowd = Crowd::arrive(60, [pool["home"].request("GET", "/news")]);
    until("the first proxy has the page", || has_the_news("a"));
    crowd.leave_with("a flood");

    pool.edit("# b: {", "  b: {");
    pool.edit("window: 1s", "window: 2s");
    reload(&pool, "home ns a");
    pool.start("b");
    until("the new proxy has the page", || has_the_news("b"));
}

#[test]
fn an_edited_zone_file_is_served() {
    let pool = Pool::plan().dns("ns").proxies("a").top("zones: [example.zone]").write();
    let write_zone = |address: &str| {
        let head = "$ORIGIN example.test.\n$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns.www\n";
        fs::write(pool.path("example.zone"), format!("{head}mail A {address}\n")).expect("a zone");
    };
    let mail =
        || pool.names_in(&pool["ns"].ask("mail.example.test", RecordType::A, Transport::Udp));
    write_zone("192.0.2.1");
    pool.start("ns a");
    assert_eq!(mail(), ["192.0.2.1"]);
    write_zone("192.0.2.2");
    reload(&pool, "ns");
    assert_eq!(mail(), ["192.0.2.2"]);
}

#[test]
fn a_higher_origin_limit_lets_in_those_who_wait_and_a_smaller_cache_evicts() {
    let plan = Pool::plan().proxies("a").node("a", "cache: 64MiB, disk: 0");
    let (pool, gate) = (plan.site("origin_limit: {in_flight: 1}").start(), Gate::closed());
    pool.origin.on("/map", Reply::fresh(vec![0; 50_000]));
    pool.origin.on("/vote", Reply::ok("counted").held_at(&gate));
    (0..50).for_each(|n| assert_eq!(pool["a"].get(&format!("/map?{n}")).status, 200));
    let votes = [(); 4].map(|()| pool["a"].request("POST", "/vote").send());
    until_eq("the votes at the origin", || pool.origin.count("/vote"), 1);

    pool.edit("in_flight: 1", "in_flight: 3");
    pool.edit("cache: 64MiB", "cache: 1MiB");
    reload(&pool, "a");
    until_eq("the votes at the origin", || pool.origin.count("/vote"), 3);
    assert!((500e3..=1_048_576.0).contains(&pool["a"].metric("floodway_cache_bytes")));
    gate.open();
    assert!(votes.into_iter().all(|vote| vote.finish().text() == "counted"));
    assert_eq!(pool.origin.peak("/vote"), 3);
}

#[test]
fn a_lower_trigger_diverts_and_a_first_certificate_opens_the_https_port() {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a");
    let (pool, authority) = (plan.site("trigger: {rate: 9000}").start(), Authority::new());
    let crowd = Crowd::arrive(40, [pool["home"].request("GET", "/")]);
    authority.certify(&pool, SITE, "site");
    pool.edit("trigger: {rate: 9000}", "trigger: {rate: 5}, tls: {cert: site.crt, key: site.key}");
    reload(&pool, "a home ns");
    until_eq("the answer", || pool.answer(), "a");
    assert!(pool.each("home a").all(|node| authority.connect(node, SITE).is_ok()));
    crowd.leave_with("the front page");
}

#[test]
fn the_secret_changes_node_by_node_under_a_crowd_and_shuts_out_whoever_keeps_the_old() {
    let pool = Pool::plan().shield("home").dns("ns").proxies("a b laggard").start();
    pool.origin.on("/cart", Reply::ok("yours").header("Cache-Control", "private"));
    let crowd = Crowd::arrive(30, pool.each("a b").map(|node| node.request("GET", "/cart")));
    pool.file_with_another_secret();

    let steps = ["pool.secret", "[pool.secret, another.secret]", "[another.secret, pool.secret]"];
    pool.edit(steps[0], steps[1]);
    reload(&pool, "home ns a b laggard");
    assert_eq!(pool["laggard"].get("/cart").text(), "yours");
    for (old, new) in [(steps[1], steps[2]), (steps[2], "another.secret")] {
        pool.edit(old, new);
        reload(&pool, "a home b ns");
    }

    until_eq("whom the laggard sees", || pool["laggard"].sees(), "laggard");
    until("the shield refuses it", || pool["laggard"].get("/cart").status >= 500);
    until_eq("whom DNS sees", || pool["ns"].sees(), "a b home ns");
    throughout_eq(1, "whom DNS sees", || pool["ns"].sees(), "a b home ns");
    crowd.leave_with("yours");
    pool["ns"].assert_logged_once(" is down");
    assert_eq!(pool.run("status").code, Some(0));
}

#[test]
fn a_reload_keeps_idle_connections_unless_the_secret_changes() {
    let pool = Pool::plan().shield("home").proxies("a").site("push: {objects: 0}").start();
    let sockets = || {
        let open =
            fs::read_dir(pool["a"].proc("fd")).unwrap().flat_map(|it| fs::read_link(it?.path()));
        BTreeSet::from_iter(open.filter(|link| link.to_string_lossy().starts_with("socket:")))
    };
    let mut visitor = pool["a"].connect();
    let mut visit = |host| {
        visitor
            .send_text(&format!("GET /mine HTTP/1.1\r\nHost: {host}\r\nCookie: id=1\r\n\r\n"))
            .response()
    };
    assert_eq!(visit("unknown.test").status, 421);
    let before = sockets();
    visit(SITE);
    let to_the_shield = &sockets() - &before;
    assert_eq!(to_the_shield.len(), 1);

    reload(&pool, "a home");
    visit(SITE);
    assert!(sockets().is_superset(&to_the_shield));
    assert!(pool.origin.received("/mine")[1].on_kept_connection);

    pool.file_with_another_secret();
    pool.edit("pool.secret", "[pool.secret, another.secret]");
    reload(&pool, "a");
    until("the connection is closed", || sockets().is_disjoint(&to_the_shield));
}
