//! Whole members on a virtual network.

mod changing;
mod depots;
mod diverting;
mod faults;
mod handover;
mod membership;
mod network;
mod ordering;
mod pinning;
mod placing;
mod publishing;
mod purging;
mod search;
mod ticket_keys;

use std::time::Duration;

use floodway_overlay::{Monitoring, Push, Release, Role, Roster, SiteName, Trigger};

use crate::network::{Network, id};

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn site() -> SiteName {
    "example.org".parse().expect("a site's name")
}

/// The monitor `home`, the DNS node `ns`, and proxies from `p0` up. The site diverts above 100
/// requests a second over 1 s, and is released under 20 over 10 s.
fn roster(proxies: usize) -> Roster {
    let proxies = (0..proxies).map(|n| (id(&format!("p{n}")), Role::Proxy));
    let nodes = proxies.chain([(id("home"), Role::Monitor), (id("ns"), Role::Dns)]);
    let monitoring = Monitoring {
        node: id("home"),
        trigger: Trigger { window: seconds(1.0), ..Trigger::default() },
        release: Release { rate: 20.0, after: seconds(10.0) },
        push: Push { rate: 1.0, objects: 100 },
    };
    Roster {
        nodes: nodes.map(|(node, role)| (node, [role].into())).collect(),
        sites: [(site(), Some(monitoring))].into(),
        ..Roster::default()
    }
}

/// Starts every node, each at another point of its timers, and lets them find one another.
fn pool(seed: u64, roster: Roster) -> Network {
    let mut network = Network::new(seed, roster);
    for name in network.names() {
        network.start(&name);
        network.run(seconds(0.037));
    }
    network.until(seconds(1.0), Network::is_settled);
    network.run(seconds(1.0));
    network
}
