//! More connections than a node has descriptors, at each of its ports.

use hickory_proto::rr::RecordType;

use super::is_served;
use crate::kit::{
    ADMIN_PORT, Authority, ConnectionFlood, DNS_PORT, Gate, HTTP_PORT, HTTPS_PORT, OVERLAY_PORT,
    Pool, Reply, SITE, Transport, until,
};

const LIMIT: usize = 1024;
const PORTS: [u16; 5] = [HTTP_PORT, HTTPS_PORT, DNS_PORT, ADMIN_PORT, OVERLAY_PORT];

#[test]
fn a_flood_at_any_port_or_at_all_leaves_a_node_in_its_pool_and_answering_dns() {
    let plan = Pool::plan().shield("a").dns("a").proxies("b");
    let pool = plan.site("tls: {cert: site.crt, key: site.key}").write();
    let (a, authority, never) = (&pool["a"], Authority::new(), Gate::closed());
    authority.certify(&pool, SITE, "site");
    a.start_after(&format!("ulimit -n {LIMIT}"));
    pool.start("b");
    pool.origin.on("/hanging", Reply::fresh("top").then_wait_at(&never).then("end"));

    let mut most = 0;
    let mut flood = |port| {
        let mut connections = ConnectionFlood::open((a.ip, port), LIMIT + 100, b"");
        until("the node has closed what it has no room for", || {
            most = most.max(a.descriptors());
            connections.waiting() < LIMIT / 2
        });
        assert_eq!(a.ask(SITE, RecordType::A, Transport::Udp).answers.len(), 1);
        assert_eq!(pool["b"].sees(), "a b");
        connections
    };
    let recovers = || {
        until("HTTP is served", || is_served(&a.request("GET", "/")));
        until("HTTPS is served", || authority.connect(a, SITE).is_ok());
        assert_eq!(a.ask(SITE, RecordType::A, Transport::Tcp).answers.len(), 1);
    };
    for port in PORTS {
        drop(flood(port));
        recovers();
    }

    let fill = |n| a.request("GET", &format!("/hanging?{n}")).send().head();
    let fills = (0..LIMIT).map(fill).take_while(|visitor| visitor.so_far.status == 200);
    let floods = (Vec::from_iter(fills), PORTS.map(&mut flood));
    // Each of these takes new descriptors: for a member, for a command and for the ledger.
    pool.kill("b");
    pool.start("b");
    let pinned = pool.run(&format!("pin {SITE} diverted"));
    assert!(pinned.out.contains("on 2 of 2 nodes"), "{pinned:?}");
    drop(floods);
    never.open();
    recovers();

    println!("at most {most} of {LIMIT} descriptors were open");
    assert!(most < LIMIT && !a.log().contains("Too many open files"), "{most} were open");
    a.until_logged("turning visitors away");
}

#[test]
fn a_shield_that_is_full_of_visitors_still_serves_its_proxies() {
    let pool = Pool::plan().shield("home").proxies("a").site("push: {objects: 0}").write();
    let (home, never) = (&pool["home"], Gate::closed());
    home.start_after("ulimit -n 300");
    pool.start("a");
    pool.origin.on("/film", Reply::fresh("opening").then_wait_at(&never).then(", credits"));
    pool.origin.on("/news", Reply::fresh("news"));

    let viewers = (0..300).map(|_| home.request("GET", "/film").send().head());
    let viewers = Vec::from_iter(viewers.take_while(|viewer| viewer.so_far.status == 200));
    assert!(viewers.len() < 300);
    assert_eq!(pool["a"].get("/news").text(), "news");
    never.open();
}

#[test]
fn a_limit_too_low_to_divide_is_warned_of_and_a_flood_then_passes() {
    let pool = Pool::plan().dns("a").proxies("a").write();
    let a = &pool["a"];
    a.start_after("ulimit -n 100");
    a.until_logged("the limit on open files is 100");

    let connections = ConnectionFlood::open((a.ip, DNS_PORT), 200, b"");
    a.until_logged("Too many open files");
    assert_eq!(a.ask(SITE, RecordType::A, Transport::Udp).answers.len(), 1);
    drop(connections);
    until("HTTP is served", || is_served(&a.request("GET", "/")));
    assert_eq!(a.ask(SITE, RecordType::A, Transport::Tcp).answers.len(), 1);
}

#[test]
fn a_crowd_that_reads_one_file_from_disk_takes_one_descriptor_for_it() {
    let pool = Pool::plan().proxies("a").node("a", "cache: 1MiB, disk: 64MiB").start();
    pool.origin.on("/film", Reply::fresh(vec![b'x'; 16 << 20]));
    pool["a"].get("/film");
    let mut viewers = [(); 20].map(|()| pool["a"].request("GET", "/film").send().head());
    viewers.iter_mut().for_each(|viewer| viewer.expect("x"));

    let open = std::fs::read_dir(pool["a"].proc("fd")).unwrap();
    let files = open.filter_map(|entry| entry.ok()?.path().read_link().ok());
    assert_eq!(files.filter(|file| file.extension().is_some_and(|it| it == "body")).count(), 1);
}
