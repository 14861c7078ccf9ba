//! What is said of a pool, given what its nodes say.

use floodway_overlay::member::MemberInit;
use floodway_overlay::time::Time;
use serde_json::{Value, from_value, json, to_value};

use super::*;
use crate::config::Config;

/// `news` has a shield, `blog` is watched, and `files` has neither a monitor nor an address.
const POOL: &str = "\
nodes:
  home: {address: 192.0.2.1, roles: [monitor]}
  ns: {address: 192.0.2.2, roles: [dns]}
  a: {address: 192.0.2.3, roles: [proxy]}
sites:
  news.test: {origin: 'http://127.0.0.1:8080', monitor: {node: home}}
  blog.test: {origin: 'http://192.0.2.9', direct: 192.0.2.9, monitor: {node: home, access_log: log}}
  files.test: {origin: 'http://192.0.2.9'}
";

struct Scene {
    status: Value,
    pool_stats: Value,
}

impl Scene {
    /// All nodes are up, and nobody visits.
    fn calm() -> Self {
        let config = Config::example(POOL);
        let (me, roster) = ("ns".parse::<NodeId>().unwrap(), config.roster());
        let (wall, records) = Default::default();
        let start =
            MemberInit { me: me.clone(), roster: roster.clone().into(), wall, seed: 0, records };
        let mut status = Status::of(&me, &Member::new(Time::START, start));
        status.nodes.values_mut().for_each(|node| node.up = true);
        let stats =
            json!({"sites": {"news.test": {}, "blog.test": {"recent": {}}, "files.test": {}}});
        let pool_stats = json!({"home": stats, "ns": stats, "a": stats});
        Self { status: to_value(status).unwrap(), pool_stats }
    }

    fn down(mut self, node: &str) -> Self {
        self.status["nodes"][node]["up"] = false.into();
        self.without_figures_from(node)
    }

    fn without_figures_from(mut self, node: &str) -> Self {
        self.pool_stats.as_object_mut().unwrap().remove(node);
        self
    }

    fn state(mut self, site: &str, state: &str, pinned: bool) -> Self {
        self.status["sites"][site] = json!({"state": state, "pinned": pinned, "rate": 0});
        self
    }

    fn told(mut self, node: &str, site: &str, stats: Value) -> Self {
        self.pool_stats[node]["sites"][site] = stats;
        self
    }

    fn summed_up<T>(&self, read: impl FnOnce(Summary<'_>) -> T) -> T {
        let status = from_value(self.status.clone()).unwrap();
        read(Summary::of(
            &Config::example(POOL),
            &status,
            &from_value(self.pool_stats.clone()).unwrap(),
            None,
        ))
    }

    fn json(&self) -> Value {
        self.summed_up(|summary| serde_json::from_str(&summary.to_json()).unwrap())
    }

    #[track_caller]
    fn says(&self, headline: &str, concerns: &[&str]) {
        let json = self.json();
        assert_eq!((&json["headline"], &json["concerns"]), (&json!(headline), &json!(concerns)));
    }
}

fn minute(requests: u64, failed: u64) -> Value {
    json!({"minute": {"requests": requests, "failed": failed}})
}

#[test]
fn programs_get_the_documented_names() {
    let json = Scene::calm().told("home", "news.test", minute(200, 1)).json();
    let site = json!({
        "state": "direct", "pinned": false, "reason": null, "detail": null, "rate": 0.0,
        "visitors": "served",
        "failures": {"share": 0.005, "failed": 1, "requests": 200, "seconds": 60},
        "dns": {"direct": ["192.0.2.1"], "proxies": []},
        "origin_fault": null,
        "release_waits_for": [],
        "uncached": [],
        "admission": {
            "limit": 32, "ceiling": 32, "room_open": false, "waiting": 0, "wait_seconds": 0,
            "admissions_per_minute": 0.0, "ranks": {}, "addresses": {},
        },
    });
    let node = json!({
        "up": true, "roles": ["dns"], "queue": 0, "load": "light", "region": "default",
        "place_ms": null,
    });
    assert_eq!((&json["sites"]["news.test"], &json["nodes"]["ns"]), (&site, &node));
    assert_eq!([&json["node"], &json["headline"]], ["ns", "Visitors are being served"]);
}

#[test]
fn people_read_first_how_visitors_fare_and_the_worst_site_leads() {
    let waiting =
        json!({"probe_fault": "it said \u{1b}[2J", "release_waits_for": ["this", "that"]});
    let scene =
        Scene::calm().state("news.test", "diverted", false).told("home", "news.test", waiting);
    let scene =
        scene.told("a", "news.test", minute(8, 7)).told("a", "files.test", minute(1000, 20));
    let expected = "\
87.5% of requests to news.test fail, and 1 more site needs attention.

- 7 of 8 requests to news.test got an error or no whole answer in the last 60 s.
- The origin of news.test is down: it said  [2J.
- 20 of 1000 requests to files.test got an error or no whole answer in the last 60 s.

SITE        STATE                   REQUESTS/S  VISITORS  FAILING  DNS GIVES
news.test   diverted                0.0         FAILING   87.5%    a
files.test  diverted (unmonitored)  0.0         FAILING   2.0%     a
blog.test   direct                  0.0         none      -        192.0.2.9

To go direct, news.test waits for this, and for that.

3 of 3 nodes up, as ns sees it.

NODE  STATE  LOAD       ROLES
a     up     light (0)  proxy
home  up     light (0)  monitor
ns    up     light (0)  dns
";
    assert_eq!(scene.summed_up(|summary| summary.to_string()), expected);
}

#[test]
fn people_read_how_long_the_line_is_and_who_has_the_origin() {
    let mut scene = Scene::calm();
    scene.status["sites"]["news.test"]["admission"] = json!({
        "limit": 6, "ceiling": 32, "room_open": true, "waiting": 1200, "wait_seconds": 133,
        "admissions_per_minute": 540.0, "ranks": {"other": 0.1, "pass": 0.898, "staff": 0.002},
        "addresses": {"192.0.2.7": 0.08},
    });
    let expected = "
The waiting room of news.test has 1200 in line, a wait of 2m, and 540 admissions a minute.
The origin of news.test gets 6 requests at once, of at most 32.
The origin of news.test works for: admitted visitors 90%, others 10%. The heaviest addresses: 192.0.2.7 8%.
";
    let text = scene.summed_up(|summary| summary.to_string());
    assert!(text.contains(expected), "{text}");
    scene.says("Visitors are being served, with 1200 in line", &[]);
}

#[test]
fn the_last_seconds_count_if_they_hold_enough_and_every_node_tells_of_them() {
    let failures = |recent: u64, with_an_older_node: bool| {
        let told = json!({"minute": {"requests": 1000, "failed": 50}, "recent": {"requests": recent, "failed": recent}});
        let mut scene = Scene::calm().told("home", "news.test", told);
        if with_an_older_node {
            scene = scene.told("a", "news.test", minute(1000, 50));
        }
        scene.json()["sites"]["news.test"]["failures"]["share"].take()
    };
    assert_eq!([failures(50, false), failures(5, false), failures(50, true)], [1.0, 0.05, 0.05]);
}

#[test]
fn requests_that_hang_fail_but_those_that_are_merely_under_way_do_not() {
    let headline = |arrived: u64, requests: u64| {
        let told = json!({"minute": {"arrived": arrived, "requests": requests}});
        Scene::calm().told("home", "news.test", told).json()["headline"].take()
    };
    assert_eq!(headline(40, 0), "100% of requests to news.test fail");
    assert_eq!(headline(1000, 900), "Visitors are being served");
    assert_eq!(headline(1, 0), "No visitors in the last minute");
}

#[test]
fn visitors_who_give_up_or_get_429_fail_once_they_are_a_quarter() {
    let headline = |unserved: u64| {
        let told = json!({"minute": {"requests": 100, "unserved": unserved}});
        Scene::calm().told("home", "news.test", told).json()["headline"].take()
    };
    assert_eq!(headline(24), "Visitors are being served");
    assert_eq!(headline(25), "25.0% of requests to news.test fail");
}

#[test]
fn a_pool_whose_proxies_are_all_heavy_needs_more_of_them() {
    let mut scene = Scene::calm().told("a", "files.test", minute(9, 0));
    scene.status["nodes"]["a"]["load"] = "heavy".into();
    scene.says(
        "Visitors are being served, but the pool needs attention",
        &["Downloads are queuing at every proxy. Add a proxy, or raise `uplink` or `slots`."],
    );
}

#[test]
fn an_origin_with_no_monitor_is_judged_by_the_requests_that_it_gets() {
    let told = |failed| json!({"minute": {"requests": 90, "origin": 4, "origin_failed": failed}});
    Scene::calm().told("a", "files.test", told(3)).says("Visitors are being served", &[]);
    Scene::calm().told("a", "files.test", told(4)).says(
        "The origin of files.test is down",
        &["The origin of files.test is down: 4 of 4 requests to it failed in the last 60 s."],
    );
}

#[test]
fn with_no_proxy_left_it_says_where_dns_sends_each_site() {
    Scene::calm().state("news.test", "diverted", false).down("a").says(
        "Visitors cannot reach files.test",
        &[
            "No proxy can serve files.test, so DNS sends its visitors to a, where nothing answers.",
            "No proxy can serve news.test, so DNS sends its visitors to 192.0.2.1.",
            "No proxy can serve blog.test, so a crowd has nowhere to go.",
            "a is down.",
        ],
    );
}

#[test]
fn a_name_server_is_believed_over_the_state() {
    let scene = Scene::calm().told("ns", "news.test", json!({"dns": {"proxies": ["a"]}}));
    assert_eq!(scene.json()["sites"]["news.test"]["dns"], json!({"direct": [], "proxies": ["a"]}));
}

#[test]
fn with_no_name_server_left_no_site_can_be_reached() {
    let scene = Scene::calm().told("a", "files.test", minute(9, 0)).down("ns");
    let concern =
        "No name server is up. Once resolvers forget their last answer, visitors find no site.";
    scene.says("No name server is left", &[concern, "ns is down."]);
    assert_eq!(scene.json()["sites"]["files.test"]["visitors"], "unreachable");
}

#[test]
fn a_pin_that_leads_nowhere_is_named() {
    let first = |scene: Scene| scene.json()["concerns"][0].take();
    let pinned = |site| Scene::calm().state(site, "direct", true);
    let pin = |site, to| {
        format!("The pin on {site} sends its visitors to {to}. Run `floodway pin {site} auto`.")
    };
    let refused = json!({"dns": {"direct_accepts": false}});
    assert_eq!(
        first(pinned("blog.test").told("ns", "blog.test", refused)),
        pin("blog.test", "192.0.2.9, where nothing answers")
    );
    assert_eq!(
        first(pinned("news.test").down("home")),
        pin("news.test", "192.0.2.1, where nothing answers")
    );
    assert_eq!(
        first(pinned("news.test").told("home", "news.test", json!({"validity": "expired"}))),
        pin("news.test", "192.0.2.1, where no certificate is valid")
    );
    assert_eq!(
        first(pinned("files.test")),
        pin("files.test", "no address, since the pool file has none for it")
    );
    assert_eq!(
        first(pinned("blog.test")),
        "blog.test is pinned direct until you run `floodway pin blog.test auto`."
    );
}

#[test]
fn a_direct_site_that_no_name_server_can_reach_is_unreachable_unless_visitors_arrive() {
    let scene = Scene::calm().told("ns", "news.test", json!({"dns": {"direct_accepts": false}}));
    assert_eq!(scene.json()["headline"], "Visitors cannot reach news.test");
    scene.told("home", "news.test", minute(9, 0)).says("Visitors are being served", &[]);
}

#[test]
fn what_no_node_can_see_is_unknown_and_not_well() {
    let unreadable = json!({"recent": {}, "unreadable_log": "log: Permission denied"});
    Scene::calm().told("home", "blog.test", unreadable).says(
        "The pool cannot tell whether blog.test is being served",
        &["home will see no crowd at blog.test, since it cannot read log: Permission denied."],
    );
    Scene::calm().told("home", "blog.test", minute(9, 0)).says(
        "The pool cannot tell whether blog.test is being served",
        &["home counts no failures in the log of blog.test until it is upgraded."],
    );
    Scene::calm().without_figures_from("a").says(
        "The pool cannot tell whether files.test is being served",
        &["Figures from a are missing."],
    );
}

#[test]
fn a_release_waits_for_a_monitor_that_is_down_and_for_a_pin() {
    let waits = |scene: Scene| scene.json()["sites"]["news.test"]["release_waits_for"].take();
    let diverted = |pinned| Scene::calm().state("news.test", "diverted", pinned);
    assert_eq!(waits(diverted(false).down("home")), json!(["its monitor, home, to come back"]));
    assert_eq!(waits(diverted(true)), json!(["an operator to take the pin out"]));
}

#[test]
fn a_node_that_sees_no_other_says_that_it_may_be_cut_off() {
    let concerns = Scene::calm().down("a").down("home").json()["concerns"].take();
    assert_eq!(
        concerns[0],
        "ns reaches no other node. If it is the one that is cut off, ask another."
    );
}

#[test]
fn each_other_thing_that_is_amiss_gets_a_sentence() {
    let mut scene =
        Scene::calm().told("ns", "news.test", json!({"publish_waits_for": ["a", "home"]}));
    scene.pool_stats["home"]["has_refused_reload"] = true.into();
    scene.status["nodes"]["a"]["cannot_serve"] = json!({"blog.test": "it is stopping"});
    scene.says(
        "No visitors in the last minute, and the pool needs attention",
        &[
            "No proxy can serve blog.test, so a crowd has nowhere to go.",
            "a is left out for blog.test: it is stopping.",
            "home refused its pool file at the last reload; its log says why.",
            "A new release of news.test waits for its files to reach a, home.",
        ],
    );
}

#[test]
fn a_flaw_that_several_nodes_certificates_share_is_told_once() {
    let told = json!({"validity": {"expiring": 9}, "order_failure": "it is busy", "refused_names": {"*.news.test": "no (caa)"}});
    Scene::calm().told("a", "news.test", told.clone()).told("home", "news.test", told).says(
        "No visitors in the last minute, and the pool needs attention",
        &[
            "The certificate for news.test expires within 9 days at a, home.",
            "The pool could not get a certificate for news.test: it is busy.",
            "*.news.test is left out of the certificate for news.test: no (caa).",
        ],
    );
}
