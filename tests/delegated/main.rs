//! A site that is really delegated, tested with real servers on their usual ports.
//!
//! NSD serves the parent zone with what `floodway delegation` printed, Unbound resolves from it,
//! and nginx is the origin. The visitor is curl, which is told nothing but the site's name.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

#[path = "../common/mod.rs"]
mod common;
mod rate_limit;
mod servers;

use std::collections::BTreeSet;
use std::fs;

use crate::common::namespaces::{self, Host, Switch};
use crate::common::wait::{throughout_eq, until, until_eq};
use crate::servers::NEWS;

const PROGRAMS: [&str; 5] = ["curl", "mount", "nginx", "nsd", "unbound"];
const SITE: &str = "www.example.org";
/// What one visitor of the crowd asks for: a page, and what is on it.
const OBJECTS: usize = 20;

#[test]
fn a_crowd_in_nginxs_log_is_led_to_the_pool_and_back() {
    if !namespaces::is_possible(&PROGRAMS) {
        return;
    }
    let world = World::new(80, "{node: home, access_log: access.log}");
    servers::rotate_nginx_log(&world.home);
    world.follow_a_crowd();

    let log = fs::read_to_string(world.home.path("access.log")).unwrap();
    let is_fill = |line: &&str| {
        let by = |proxy: &Host| line.starts_with(&format!("{} ", proxy.address));
        world.proxies.iter().any(by) && line.contains("GET /news/")
    };
    // On a busy machine one proxy may be too slow, and the other then asks the origin itself.
    let fills = log.lines().filter(is_fill).count();
    assert!((OBJECTS..=2 * OBJECTS).contains(&fills), "the pool asked nginx {fills} times");
}

#[test]
fn a_crowd_at_a_shield_is_led_to_the_pool_and_back() {
    if namespaces::is_possible(&PROGRAMS) {
        World::new(8080, "{node: home}").follow_a_crowd();
    }
}

struct World {
    visitor: Host,
    home: Host,
    proxies: [Host; 2],
    _others: (Host, Host, Switch),
}

impl World {
    fn new(nginx_port: u16, monitor: &str) -> Self {
        let switch = Switch::new();
        let (mut parent, mut resolver) = (switch.plug("parent", 1), switch.plug("resolver", 2));
        let mut home = switch.plug("home", 10);
        let mut proxies = [switch.plug("lisbon", 11), switch.plug("quito", 12)];
        servers::nginx(&mut home, nginx_port);

        let pool_file = format!(
            "secret_file: pool.secret
nodes:
  home:   {{address: {home}, roles: [monitor]}}
  lisbon: {{address: {lisbon}, roles: [dns, proxy]}}
  quito:  {{address: {quito}, roles: [dns, proxy]}}
sites:
  {SITE}:
    origin: http://{home}:{nginx_port}
    monitor: {monitor}
    ttl: 1s
    trigger: {{rate: 10, window: 2s}}
    release: {{rate: 2, after: 4s}}
",
            home = home.address,
            lisbon = proxies[0].address,
            quito = proxies[1].address,
        );
        for node in proxies.iter_mut().chain([&mut home]) {
            node.write("floodway.yaml", &pool_file);
            node.write("pool.secret", &"secret".repeat(6));
            node.start(&format!("floodway run --node {}", node.name));
        }
        let status = || home.attempt("floodway status").unwrap_or_else(|error| error);
        until("all nodes are up", || status().contains("3 of 3 nodes up"));

        servers::nsd(&mut parent, &home.run("floodway delegation"));
        servers::unbound(&mut resolver, &parent);
        let visitor = switch.plug("visitor", 100);
        visitor.write("resolv.conf", &format!("nameserver {}\n", resolver.address));
        visitor.write("nsswitch.conf", "hosts: dns\n");
        visitor.run("mount --no-mtab --bind resolv.conf /etc/resolv.conf");
        visitor.run("mount --no-mtab --bind nsswitch.conf /etc/nsswitch.conf");
        Self { visitor, home, proxies, _others: (parent, resolver, switch) }
    }

    fn follow_a_crowd(&self) {
        until_eq("the calm answer", || self.resolve(), ["home"]);
        assert_eq!(self.visit(SITE, 1), "home");
        assert_eq!(self.visit(&format!("quito.{SITE}"), 1), "quito");
        throughout_eq(2, "the answer in calm times", || self.resolve(), ["home"]);

        let crowd = || self.visit(SITE, OBJECTS);
        let mut reached = BTreeSet::new();
        until("the crowd has reached both proxies", || {
            reached.insert(crowd());
            reached.contains("lisbon") && reached.contains("quito")
        });
        // For longer than `release.after`, during which the origin is quiet.
        throughout_eq(6, "the crowd is back at home", || crowd() == "home", false);

        until_eq("the answer after the crowd", || self.resolve(), ["home"]);
        assert_eq!(self.visit(SITE, 1), "home");
    }

    /// The nodes that the visitor's C library finds for the site.
    fn resolve(&self) -> Vec<&'static str> {
        let found = self.visitor.attempt(&format!("getent ahostsv4 {SITE}")).unwrap_or_default();
        let streams = found.lines().filter(|line| line.contains("STREAM"));
        streams.map(|line| self.node_at(line.split(' ').next().unwrap())).collect()
    }

    /// Resolves `name`, fetches `objects` objects, and returns the node that served them. Panics if
    /// any is missing.
    fn visit(&self, name: &str, objects: usize) -> &'static str {
        let options = r"-q -sS --fail-early --fail --max-time 30 --write-out |%{remote_ip}\n";
        let pages = self.visitor.run(&format!("curl {options} http://{name}/news/[1-{objects}]"));
        let (bodies, servers): (Vec<_>, Vec<_>) =
            pages.lines().map(|line| line.split_once('|').unwrap()).unzip();
        assert_eq!(bodies, vec![NEWS; objects]);
        self.node_at(servers[0])
    }

    fn node_at(&self, address: &str) -> &'static str {
        let mut nodes = self.proxies.iter().chain([&self.home]);
        nodes.find(|node| node.address.to_string() == address).expect(address).name
    }
}
