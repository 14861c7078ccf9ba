//! Whole members on a simulated network.
//!
//! `driver` runs the members, and `blob_stores` stands in for their stored releases. `faults` checks
//! all features at once under random faults. Each other module tests one feature.

mod acme;
mod blob_stores;
mod divert;
mod driver;
mod faults;
mod handover;
mod membership;
mod pin;
mod placement;
mod publish;
mod purge;
mod reload;
mod search;
mod ticket_keys;

use std::time::Duration;

use floodway_overlay::names::SiteName;
use floodway_overlay::roster::{Monitoring, PushSettings, ReturnToDirect, Role, Roster, Trigger};

use crate::driver::id;

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn site() -> SiteName {
    "example.org".parse().expect("a site's name")
}

/// The monitor `home`, the DNS node `ns`, and proxies from `p0` up. The site diverts above 100
/// requests a second over 1 s, and returns to direct under 20 over 10 s.
fn roster(proxies: usize) -> Roster {
    let proxies = (0..proxies).map(|n| (id(&format!("p{n}")), Role::Proxy));
    let nodes = proxies.chain([(id("home"), Role::Monitor), (id("ns"), Role::Dns)]);
    let monitoring = Monitoring {
        node: id("home"),
        trigger: Trigger { window: seconds(1.0), ..Trigger::default() },
        release: ReturnToDirect { rate: 20.0, after: seconds(10.0) },
        push: PushSettings { rate: 1.0, objects: 100 },
    };
    Roster {
        nodes: nodes.map(|(node, role)| (node, [role].into())).collect(),
        sites: [(site(), Some(monitoring))].into(),
        ..Roster::default()
    }
}
