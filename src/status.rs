//! The pool as one node sees it: `/status.json` and `floodway status`.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use floodway_overlay::{
    ContentHash, Coordinate, Load, Member, NodeId, Pin, Region, Role, Roster, SiteName, SiteState,
};
use serde::{Deserialize, Serialize};

use crate::command::Operator;
use crate::config::{Config, Needs, role_name};
use crate::releases::manifest::Root;

/// Roles and states are text, so that this version can show those of a newer node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    /// The one that says so.
    pub(crate) node: NodeId,
    pub(crate) nodes: BTreeMap<NodeId, NodeStatus>,
    pub(crate) sites: BTreeMap<SiteName, SiteStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub(crate) up: bool,
    roles: Vec<String>,
    /// Its large responses that wait for a slot or for uplink, and the places that it has promised.
    queue: usize,
    load: String,
    /// The sites for which DNS leaves it out, and why.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) cannot_serve: BTreeMap<SiteName, String>,
    #[serde(default)]
    region: Region,
    /// Null until a round trip has been measured.
    place_ms: Option<Place>,
}

/// A round trip is about the way between two places, and both their heights.
#[derive(Debug, Serialize, Deserialize)]
struct Place {
    x: f64,
    y: f64,
    height: f64,
}

impl From<Coordinate> for Place {
    fn from(Coordinate { x, y, height }: Coordinate) -> Self {
        let [x, y, height] = [x.into(), y.into(), f64::from(height)].map(|micros| micros / 1000.0);
        Self { x, y, height }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SiteStatus {
    pub(crate) state: String,
    pub(crate) pinned: bool,
    /// Null while the site is direct.
    reason: Option<String>,
    /// What was seen when it was diverted, with the figure.
    detail: Option<String>,
    /// Requests a second, over the whole pool.
    pub(crate) rate: f64,
    /// The one that the pool serves, once something has been published.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) release: Option<ContentHash>,
    /// Those that a rollback goes back to, the latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) earlier_releases: Vec<ContentHash>,
}

pub(crate) fn run(path: &Path, json: bool) -> anyhow::Result<()> {
    let config = Config::load(path, Needs::Overlay)?;
    let status = Operator::run(&config, Operator::status)?;
    let text = if json { status.to_json() } else { status.to_string() };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

impl Status {
    pub(crate) fn of(me: &NodeId, roster: &Roster, member: &Member) -> Self {
        let nodes = roster.nodes.iter().map(|(name, roles)| {
            let roles = roles.iter().map(|&role| role_name(role).to_owned()).collect();
            let up = member.is_up(name);
            let queue = if up { member.queue(name) } else { 0 };
            let load = match roster.handover.load(queue) {
                Load::Light => "light",
                Load::Normal => "normal",
                Load::Heavy => "heavy",
            };
            let unfit = member.unfit(name).filter(|_| up);
            let cannot_serve = unfit.map(|(site, why)| (site.clone(), why.to_string())).collect();
            let region = roster.regions.get(name).cloned().unwrap_or_default();
            let (load, place_ms) = (load.into(), member.coordinate(name).map(Place::from));
            (name.clone(), NodeStatus { up, roles, queue, load, cannot_serve, region, place_ms })
        });
        let sites = roster.sites.keys().map(|name| {
            let (state, reason, detail) = match member.state(name) {
                SiteState::Direct => ("direct", None, None),
                SiteState::Diverted(why) => ("diverted", Some(why.name.into()), why.detail),
            };
            let pinned = member.pin_of(name) != Pin::Auto;
            let rate = (member.rate(name) * 10.0).round() / 10.0;
            let (state, releases) = (state.into(), member.releases(name));
            let release = releases.map(|releases| releases.current);
            let earlier_releases = releases.map_or(Vec::new(), |it| it.earlier.clone());
            (
                name.clone(),
                SiteStatus { state, pinned, reason, detail, rate, release, earlier_releases },
            )
        });
        Self { node: me.clone(), nodes: nodes.collect(), sites: sites.collect() }
    }

    pub(crate) fn down(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|(_, node)| !node.up).map(|(name, _)| name.clone()).collect()
    }

    /// How many proxies could take the site's visitors now.
    pub(crate) fn proxies_for(&self, site: &SiteName) -> usize {
        let is_proxy =
            |node: &&NodeStatus| node.roles.iter().any(|it| it == role_name(Role::Proxy));
        let proxies = self.nodes.values().filter(is_proxy);
        proxies.filter(|node| node.up && !node.cannot_serve.contains_key(site)).count()
    }

    /// A sentence for each site that a live proxy cannot serve.
    pub(crate) fn left_out(&self) -> impl Iterator<Item = String> {
        self.nodes.iter().flat_map(|(name, node)| {
            let left_out = move |(site, why)| format!("{name} is left out for {site}: {why}.");
            node.cannot_serve.iter().map(left_out)
        })
    }

    /// What is too long for a table.
    fn notes(&self) -> impl Iterator<Item = String> {
        let figures = self.sites.iter().filter_map(|(name, site)| {
            Some(format!("{name} was diverted on: {}.", site.detail.as_ref()?))
        });
        let releases = self.sites.iter().filter_map(|(name, site)| {
            let (release, earlier) = (site.release?, site.earlier_releases.len());
            if release == Root::of_nothing() {
                return Some(format!("{name} is unpublished, with {earlier} to roll back to."));
            }
            Some(format!("{name} has release {release:.12}, with {earlier} to roll back to."))
        });
        figures.chain(releases).chain(self.left_out())
    }

    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key of a status is text") + "\n"
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let up = self.nodes.values().filter(|node| node.up).count();
        writeln!(f, "{up} of {} nodes up, as {} sees it.\n", self.nodes.len(), self.node)?;
        let nodes = self.nodes.iter().map(|(name, node)| {
            let (state, load) = if node.up {
                ("up", format!("{} ({})", node.load, node.queue))
            } else {
                ("DOWN", "-".into())
            };
            [name.to_string(), state.into(), load, node.roles.join(", ")]
        });
        table(f, ["NODE", "STATE", "LOAD", "ROLES"], nodes)?;
        writeln!(f)?;
        let sites = self.sites.iter().map(|(name, site)| {
            let why = if site.pinned { Some("pinned") } else { site.reason.as_deref() };
            let why = why.map(|why| format!(" ({why})")).unwrap_or_default();
            [name.to_string(), format!("{}{why}", site.state), format!("{:.1}", site.rate)]
        });
        table(f, ["SITE", "STATE", "REQUESTS/S"], sites)?;
        let notes: Vec<_> = self.notes().collect();
        if notes.is_empty() { Ok(()) } else { writeln!(f, "\n{}", notes.join("\n")) }
    }
}

fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(f, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use floodway_overlay::{Start, Time};
    use serde_json::{Value, json};

    use super::*;

    impl Status {
        /// What `kyoto` sees before it has heard from `home`.
        fn example() -> Self {
            let [home, me]: [NodeId; 2] = ["home", "kyoto"].map(|name| name.parse().unwrap());
            let nodes =
                [(home, [Role::Proxy].into()), (me.clone(), [Role::Dns, Role::Proxy].into())];
            let sites = [("www.example.org".parse().unwrap(), None)];
            let roster = Roster { nodes: nodes.into(), sites: sites.into(), ..Roster::default() };
            let start = Start {
                me: me.clone(),
                roster: roster.clone().into(),
                wall: Default::default(),
                seed: 0,
                records: Vec::new(),
            };
            Self::of(&me, &roster, &Member::new(Time::START, start))
        }
    }

    #[test]
    fn programs_get_the_documented_names() {
        let expected = json!({
            "node": "kyoto",
            "nodes": {
                "home": {"up": false, "roles": ["proxy"], "queue": 0, "load": "light",
                    "region": "default", "place_ms": null},
                "kyoto": {"up": true, "roles": ["dns", "proxy"], "queue": 0, "load": "light",
                    "region": "default", "place_ms": null},
            },
            "sites": {"www.example.org": {
                "state": "diverted", "pinned": false, "reason": "unmonitored", "detail": null,
                "rate": 0.0,
            }},
        });
        assert_eq!(serde_json::from_str::<Value>(&Status::example().to_json()).unwrap(), expected);
    }

    #[test]
    fn people_get_two_tables() {
        let expected = "\
1 of 2 nodes up, as kyoto sees it.

NODE   STATE  LOAD       ROLES
home   DOWN   -          proxy
kyoto  up     light (0)  dns, proxy

SITE             STATE                   REQUESTS/S
www.example.org  diverted (unmonitored)  0.0
";
        assert_eq!(Status::example().to_string(), expected);
    }
}
