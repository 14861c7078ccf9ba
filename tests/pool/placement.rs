//! Copies and visitors go where the demand is.

use std::thread;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::{Name, RecordType};

use crate::kit::{DelayedLink, Node, Pool, Reply, SITE, Transport, throughout_eq, until, until_eq};

const EAST: &str = "e1 e2 e3 e4";
const WEST: &str = "home w1 w2";
const EACH_WAY: Duration = Duration::from_millis(50);
const OBJECTS: usize = 30;
const SIZE: usize = 200_000;

/// Starts two regions with a round trip of 100 ms between them, and waits until each proxy's
/// coordinates show that.
fn two_regions(overlay: &str) -> (Pool, DelayedLink) {
    let plan = Pool::plan().shield("home").proxies(EAST).proxies("w1 w2");
    let pool = plan.site("push: {objects: 0}").top(&format!("overlay: {{{overlay}}}")).write();
    pool.origin.on("/map", Reply::fresh(vec![b'x'; SIZE]));
    let link = DelayedLink::start(&pool, [EAST, WEST], EACH_WAY);
    let proxies = || pool.nodes().filter(|node| node.name != "home");
    let knows = |node: &Node| {
        let status = node.status();
        let place = |node: &Node| {
            let [x, y, height] =
                ["x", "y", "height"].map(|it| status["nodes"][&node.name]["place_ms"][it].as_f64());
            Some([x?, y?, height?])
        };
        proxies().all(|other| {
            let Some((a, b)) = place(node).zip(place(other)) else { return false };
            let milliseconds = (a[0] - b[0]).hypot(a[1] - b[1]) + a[2] + b[2];
            let is_near = EAST.contains(&node.name) == EAST.contains(&other.name);
            if is_near { milliseconds < 10.0 } else { (85.0..130.0).contains(&milliseconds) }
        })
    };
    until("the coordinates show two regions", || proxies().all(knows));
    (pool, link)
}

/// Returns how many bytes cross the link for each byte of the site, when all eastern proxies are
/// asked for it at once.
fn crossings(overlay: &str) -> f64 {
    let (pool, link) = two_regions(overlay);
    let before = link.bytes();
    for object in 0..OBJECTS {
        thread::scope(|scope| {
            for node in pool.each(EAST) {
                scope.spawn(move || {
                    assert_eq!(node.get(&format!("/map?{object}")).text().len(), SIZE)
                });
            }
        });
    }
    assert_eq!(pool.origin.count("/map"), OBJECTS);
    let bytes = link.bytes() - before;
    println!("{overlay}: {bytes} bytes crossed, for a site of {}", OBJECTS * SIZE);
    bytes as f64 / (OBJECTS * SIZE) as f64
}

#[test]
fn under_demand_a_regions_crowd_pulls_each_object_over_the_long_link_about_once() {
    let (owner, demand) = (crossings("replication: owner"), crossings("replication: demand"));
    assert!(
        (1.0..1.2).contains(&demand) && owner > 1.5,
        "{demand} under demand, {owner} under owner"
    );
}

#[test]
fn neighbours_take_a_copy_of_what_goes_past_them_and_all_but_two_drop_it_later() {
    let plan = Pool::plan().proxies("a b c d");
    let pool = plan.top("overlay: {replication: demand, demand: {upper: 1, window: 2s}}").start();
    pool.origin.on("/notice", Reply::fresh("move to high ground"));
    let holders = |page: &str| {
        let cached = |node: &&Node| {
            node.request("GET", page).header("Cache-Control", "only-if-cached").fetch().status
                == 200
        };
        pool.nodes().filter(cached).count()
    };
    let decided = |decision: &str| -> f64 {
        pool.nodes()
            .map(|node| node.metric(&format!("floodway_placements_total decision={decision}")))
            .sum()
    };
    // Only `a` and `b` have visitors. The second to ask may find a copy, which counts double.
    let mut pages = Vec::new();
    until("a neighbour takes a copy", || {
        pages.push(format!("/notice?{}", pages.len()));
        pool.each("a b").for_each(|node| assert_eq!(node.get(&pages[pages.len() - 1]).status, 200));
        decided("take") > 0.0
    });
    // Asking for a copy counts as demand too, so the test asks seldom.
    until("each page is left at its home and the next in rank at most", || {
        thread::sleep(Duration::from_secs(3));
        pages.iter().all(|page| (1..=2).contains(&holders(page)))
    });
    assert!(decided("drop") > 0.0);
    assert_eq!(pool.origin.count("/notice"), pages.len());
}

#[test]
fn nobody_takes_a_variant_that_no_visitor_has_asked_for() {
    let plan = Pool::plan().proxies("a b c d");
    let pool = plan.top("overlay: {replication: demand, demand: {upper: 1, window: 1s}}").start();
    pool.origin.on("/page", Reply::fresh("olá").header("Vary", "Accept-Language"));
    until("the nodes have places", || pool["a"].status()["nodes"]["d"]["place_ms"].is_object());
    for page in 0..12 {
        for node in pool.each("a b") {
            node.request("GET", &format!("/page?{page}")).header("Accept-Language", "pt").fetch();
        }
    }
    throughout_eq(2, "the origin's fetches", || pool.origin.count("/page"), 12);
}

#[test]
fn the_mode_changes_by_reload_one_node_at_a_time() {
    let pool = Pool::plan().proxies("a b c").top("overlay: {replication: owner}").start();
    pool.origin.on("/page", Reply::fresh("page"));
    pool.edit("replication: owner", "replication: demand, demand: {window: 1s}");
    for (page, reloaded) in pool.nodes().enumerate() {
        reloaded.reload();
        pool.nodes().for_each(|node| assert_eq!(node.get(&format!("/page?{page}")).text(), "page"));
    }
    assert_eq!(pool.origin.count("/page"), 3);
    let has_dropped = |node: &Node| node.metric("floodway_placements_total decision=drop") > 0.0;
    until("a copy is dropped", || pool.nodes().any(has_dropped));
}

#[test]
fn what_was_warmed_stays_without_demand() {
    let plan = Pool::plan().proxies("a b c");
    let pool = plan.top("overlay: {replication: demand, demand: {window: 1s}}").start();
    pool.origin.on("/warmed", Reply::fresh("page").header("Vary", "Accept-Language"));
    pool.origin.on("/asked", Reply::fresh("page"));
    assert_eq!(pool.run(&format!("warm http://{SITE}/warmed")).code, Some(0));
    for node in pool.nodes() {
        node.request("GET", "/warmed").header("Accept-Language", "pt").fetch();
    }
    pool.nodes().for_each(|node| assert_eq!(node.get("/asked").text(), "page"));
    let dropped = || {
        pool.nodes().map(|node| node.metric("floodway_placements_total decision=drop")).sum::<f64>()
    };
    until_eq("the copies that were dropped", dropped, 1.0);
    throughout_eq(2, "the copies that were dropped", dropped, 1.0);
    pool.nodes()
        .for_each(|node| assert!(node.get("/warmed").cache("hit").is_some(), "{}", node.name));
}

#[test]
fn dns_gives_a_subnet_its_region_through_a_reload_and_the_others_when_it_has_died() {
    let plan =
        Pool::plan().dns("ns").proxies("a b c").node("a", "region: east").node("b", "region: east");
    let regions = "regions: {east: {networks: 198.51.100.0/24}, west: {networks: 127.0.0.0/8}}";
    let pool = plan.node("c", "region: west").top(regions).start();
    let from = |[a, b, c]: [u8; 3], over| {
        let (mut query, mut edns) = (Message::query(), Edns::new());
        query.add_query(Query::query(Name::from_ascii(SITE).unwrap(), RecordType::A));
        edns.options_mut().insert(EdnsOption::Unknown(8, vec![0, 1, 24, 0, a, b, c]));
        query.edns = Some(edns);
        let reply = pool["ns"].exchange(&query.to_vec().unwrap(), over);
        let mut names = pool.names_in(&Message::from_vec(&reply).unwrap());
        names.sort();
        names.join(" ")
    };
    until_eq("the answer for nowhere", || from([203, 0, 113], Transport::Udp), "a b c");
    assert_eq!([Transport::Udp, Transport::Tcp].map(|over| from([198, 51, 100], over)), ["a b"; 2]);
    assert_eq!(pool.answer(), "c");

    pool.edit("198.51.100.0/24", "203.0.113.0/24");
    pool["ns"].reload();
    assert_eq!(
        [[203, 0, 113], [198, 51, 100]].map(|it| from(it, Transport::Udp)),
        ["a b", "a b c"]
    );
    pool.kill("a b");
    until_eq("the answer for the east", || from([203, 0, 113], Transport::Udp), "c");
}
