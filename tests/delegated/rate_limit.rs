//! The DNS rate limit, with real resolvers and dig. Loopback is exempt from it, so these tests need
//! a network.

use std::collections::BTreeMap;
use std::fs;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::namespaces::{self, Host, Switch};
use crate::common::wait::until;
use crate::{SITE, servers};

/// The site has no monitor, and so is always diverted: for visitors in 11/8 to `east` alone.
const POOL: &str = "secret_file: old.secret
dns_rate_limit: 1
regions: {east: {networks: 11.0.0.0/8}, west: {networks: [12.0.0.0/8]}}
nodes:
  east: {address: 198.18.0.11, roles: [dns, proxy], region: east}
  west: {address: 198.18.0.12, roles: [dns, proxy], region: west}
sites:
  www.example.org: {origin: 'http://198.18.0.1:8080'}
";

#[test]
fn each_node_accepts_the_others_cookies_through_a_change_of_the_secret() {
    if !namespaces::is_possible(&["dig"]) {
        return;
    }
    let world = World::new(POOL);
    let [east, west] = &world.nodes;
    let first = world.cookie_from(east);
    assert!(world.accepts(west, &first));

    for secrets in ["[old.secret, new.secret]", "[new.secret, old.secret]", "new.secret"] {
        for node in [east, west] {
            world.reload(node, &POOL.replace("old.secret", secrets));
            assert!(world.accepts(west, &world.cookie_from(east)), "{secrets}");
            assert!(world.accepts(east, &world.cookie_from(west)), "{secrets}");
            assert_eq!(world.accepts(node, &first), secrets.contains("old"), "{secrets}");
        }
    }
}

#[test]
fn bind_is_never_limited_since_it_returns_its_cookie() {
    if !namespaces::is_possible(&["curl", "dig", "named", "nsd"]) {
        return;
    }
    let mut world =
        World::new(&POOL.replace("[dns, proxy], region: west", "[proxy], region: west"));
    let resolver = world.resolver(servers::named);
    // The first reply brings the cookie, and may be limited.
    world.dig(&resolver, SITE);

    let before = world.limited();
    let names = (0..100).map(|n| format!("missing{n}.{SITE} ")).collect::<String>();
    assert_eq!(world.dig(&resolver, &names).matches("status: NXDOMAIN").count(), 100);
    assert_eq!(world.limited(), before);
}

#[test]
fn unbound_gets_each_subnets_answer_and_a_reload_sets_the_limit() {
    if !namespaces::is_possible(&["curl", "dig", "nsd", "unbound"]) {
        return;
    }
    // With a scope of its own for each /24, the resolver must ask for every one.
    let networks = Vec::from_iter((0..200).step_by(2).map(|n| format!("11.0.{n}.0/24")));
    let pool = POOL.replace("12.0.0.0/8", &networks.join(", ")).replace("limit: 1", "limit: 30");
    let pool = pool.replace("[dns, proxy], region: west", "[proxy], region: west");
    let mut world = World::new(&pool);
    let resolver = world.resolver(servers::unbound_with_subnets);
    let east = &world.nodes[0];
    until("DNS has both regions", || {
        let answer = |subnet| world.dig(east, &format!("+short +tcp +subnet={subnet} {SITE}"));
        answer("11.0.0.0/24") == "198.18.0.12\n" && answer("11.0.1.0/24") == "198.18.0.11\n"
    });

    let questions = (0..200).map(|n| format!("{SITE} +subnet=11.0.{n}.0/24 ")).collect::<String>();
    let answers = world.dig(&resolver, &format!("+short {questions}"));
    assert_eq!(answers, "198.18.0.12\n198.18.0.11\n".repeat(100));
    assert_eq!(world.limited(), 0);

    let ask_thrice = || {
        let words = format!("+nocookie +ignore +timeout=1 +tries=1 {SITE} {SITE} {SITE}");
        let _ = world.client.attempt(&format!("dig -r @{} {words}", east.address));
    };
    world.reload(east, &pool.replace("limit: 30", "limit: off"));
    (0..20).for_each(|_| ask_thrice());
    assert_eq!(world.limited(), 0);
    world.reload(east, &pool.replace("limit: 30", "limit: 1"));
    until("a reply is limited", || {
        ask_thrice();
        world.limited() > 0
    });
}

struct World {
    nodes: [Host; 2],
    client: Host,
    parent: Host,
    switch: Switch,
    /// For each node, the process that started it in its namespaces.
    launchers: BTreeMap<&'static str, Child>,
}

impl World {
    fn new(pool_file: &str) -> Self {
        let switch = Switch::new();
        let mut launchers = BTreeMap::new();
        let nodes = [switch.plug("east", 11), switch.plug("west", 12)];
        for node in &nodes {
            node.write("floodway.yaml", pool_file);
            node.write("old.secret", &"old".repeat(11));
            node.write("new.secret", &"new".repeat(11));
            launchers.insert(node.name, node.spawn(&format!("floodway run --node {}", node.name)));
        }
        let status = || nodes[0].attempt("floodway status").unwrap_or_else(|error| error);
        until("both nodes are up", || status().contains("2 of 2 nodes up"));
        let (client, parent) = (switch.plug("client", 100), switch.plug("parent", 1));
        Self { nodes, client, parent, switch, launchers }
    }

    fn reload(&self, node: &Host, pool_file: &str) {
        let output = || fs::read_to_string(node.path("output")).unwrap();
        let before = output().len();
        node.write("floodway.yaml", pool_file);
        let children = format!("/proc/{0}/task/{0}/children", self.launchers[node.name].id());
        let process = fs::read_to_string(children).unwrap().trim().parse().unwrap();
        kill_process(Pid::from_raw(process).unwrap(), Signal::HUP).unwrap();
        until("the node has reloaded", || output()[before..].contains("reloaded floodway.yaml"));
    }

    fn resolver(&mut self, start: fn(&mut Host, &Host)) -> Host {
        servers::nsd(&mut self.parent, &self.nodes[0].run("floodway delegation"));
        let mut resolver = self.switch.plug("resolver", 2);
        start(&mut resolver, &self.parent);
        resolver
    }

    fn dig(&self, server: &Host, words: &str) -> String {
        self.client.run(&format!("dig -r @{} {words}", server.address))
    }

    /// Gets a server cookie over TCP, which has no rate limit.
    fn cookie_from(&self, node: &Host) -> String {
        let reply = self.dig(node, &format!("+tcp {SITE}"));
        let cookie = reply.lines().find_map(|line| line.strip_prefix("; COOKIE: "));
        cookie.and_then(|cookie| cookie.strip_suffix(" (good)")).expect(&reply).into()
    }

    /// Asks with no question, as in RFC 7873 section 5.4.
    fn accepts(&self, node: &Host, cookie: &str) -> bool {
        let reply = self.dig(node, &format!("+tcp +header-only +nobadcookie +cookie={cookie}"));
        let [is_good, is_bad] =
            ["status: NOERROR", "status: BADCOOKIE"].map(|it| reply.contains(it));
        assert_ne!(is_good, is_bad, "{reply}");
        is_good
    }

    /// The replies that `east` has dropped or truncated.
    fn limited(&self) -> u32 {
        let metrics = self.nodes[0].run("curl -q -sS http://127.0.0.1:9380/metrics");
        let lines = metrics.lines().filter(|line| line.starts_with("floodway_dns_limited_total"));
        let counts = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap());
        counts.reduce(|sum, count| sum + count).expect(&metrics)
    }
}
