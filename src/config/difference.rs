//! Where two pool files differ in what they mean, however each is written.
//!
//! Every key is first taken as it is spelled, so that a new one is compared from its first day.
//! Those with units or defaults are then replaced by the value that the pool acts on.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::path::Path;

use floodway_overlay::{NodeId, SiteName};
use floodway_proxies::Movable;

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::site::Files;
use super::tree::{self, folded};
use super::{
    Config, Node, Site, address, cache, dns, keys, node, notify, origin, overlay, ports, regions,
    site, store,
};

impl Config {
    /// The keys in which `other` differs from this pool file, or `None` if it is not a pool file.
    pub(crate) fn differences(&self, other: &str) -> Option<Vec<String>> {
        let [Meaning(ours), Meaning(theirs)] =
            [Meaning::of(&self.text).ok()?, Meaning::of(other).ok()?];
        let keys: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
        let differing = keys.into_iter().filter(|&key| ours.get(key) != theirs.get(key));
        // A node or a site that only one of them has is named once, and not by all its keys.
        let shortened = differing.map(|(owner, key)| {
            let has_owner = |side: &BTreeMap<Key, _>| side.keys().any(|(it, _)| it == owner);
            let is_shared = has_owner(&ours) && has_owner(&theirs);
            let dot = if owner.is_empty() { "" } else { "." };
            if is_shared { format!("{owner}{dot}{key}") } else { owner.clone() }
        });
        Some(BTreeSet::from_iter(shortened).into_iter().collect())
    }
}

/// The node or the site, if it is not of the top level, and then the key there.
type Key = (String, &'static str);

/// Paths are left as they start, since machines may keep the pool file in different folders.
#[derive(Default)]
struct Meaning(BTreeMap<Key, String>);

impl Meaning {
    fn of(text: &str) -> Result<Self> {
        let tree = tree::parse(text)?;
        let pool = Field::root(&tree, Path::new("")).table(&keys::POOL)?;
        let (node_list, site_list) = (pool.require("nodes", "…")?, pool.or_empty("sites"));
        let nodes = node::read_all(&node_list, Path::new(""), &mut Vec::new())?;
        let (sites, _) =
            site::read_all(&site_list, &nodes, |_| Files::None, false, &mut Vec::new())?;

        let mut meaning = Self::default();
        meaning.spell("", &pool, &keys::POOL);
        meaning.0.retain(|(_, key), _| !["nodes", "sites"].contains(key));
        let overlay = pool.table("overlay", &keys::OVERLAY)?;
        let state_dir = pool.get("state_dir").map_or("state".into(), spelling);
        meaning.set(
            "",
            &[
                ("state_dir", &state_dir),
                ("dns_rate_limit", &dns::rate_limit(&pool)?),
                ("notify", &pool.read("notify", |it| notify::read(it, &mut Vec::new()))?),
                ("ports", &ports::read(&pool.table("ports", &keys::PORTS)?)?),
                (
                    "overlay",
                    &(
                        overlay::search(&overlay)?,
                        overlay::handover(&overlay)?,
                        overlay::demand(&overlay)?,
                    ),
                ),
                ("store", &store::read(&pool, &nodes)?),
                ("regions", &regions::read(&pool)?),
            ],
        );
        for (name, field) in node_list.named("node")? {
            meaning.add_node(&nodes[&name], &field.table(&keys::NODE)?, &name);
        }
        for (name, field) in site_list.named("site")? {
            meaning.add_site(&sites[&name], &field.table(&keys::SITE)?, &name)?;
        }
        Ok(meaning)
    }

    fn add_node(&mut self, node: &Node, table: &Table, name: &NodeId) {
        let owner = format!("nodes.{name}");
        self.spell(&owner, table, &keys::NODE);
        self.set(
            &owner,
            &[
                ("address", &node.addresses),
                ("roles", &node.roles),
                ("listen", &(node.listen != node.addresses).then_some(&node.listen)),
                ("admin", &node.admin),
                ("region", &node.region),
                ("cache", &node.cache),
                ("disk", &node.disk),
                ("uplink", &node.uplink),
                ("slots", &node.slots),
                ("threads", &node.threads),
                ("access_log", &node.access_log),
            ],
        );
    }

    fn add_site(&mut self, site: &Site, table: &Table, name: &SiteName) -> Result<()> {
        let owner = format!("sites.{name}");
        let monitor = site.monitor.as_ref();
        let rules = monitor.map(|monitor| &monitor.rules);
        let networks = table.get("purge_from").map(Field::items).unwrap_or_default();
        let networks: Result<BTreeSet<_>> = networks.iter().map(address::network).collect();
        let handover = table.read("handover", site::handover)?;
        self.spell(&owner, table, &keys::SITE);
        self.set(
            &owner,
            &[
                ("origin", &site.origin),
                ("aliases", &BTreeSet::from_iter(&site.aliases)),
                ("monitor", &monitor.map(|it| (&it.rules.node, &it.access_log, &it.probe))),
                ("direct", &BTreeSet::from_iter(&site.direct)),
                ("ttl", &site.ttl),
                ("trigger", &rules.map(|rules| &rules.trigger)),
                ("release", &rules.map(|rules| &rules.release)),
                ("push", &rules.map(|rules| &rules.push)),
                (
                    "origin_limit",
                    &origin::limit(&table.table("origin_limit", &keys::ORIGIN_LIMIT)?)?,
                ),
                ("cache", &cache::read(&table.table("cache", &keys::CACHE)?)?),
                ("handover", &handover.unwrap_or(Movable::Auto)),
                ("purge_from", &networks?),
            ],
        );
        Ok(())
    }

    fn spell(&mut self, owner: &str, table: &Table, section: &keys::Section) {
        for &key in section.keys {
            self.0.insert((owner.into(), key), table.get(key).map(spelling).unwrap_or_default());
        }
    }

    fn set(&mut self, owner: &str, values: &[(&'static str, &dyn Debug)]) {
        for &(key, value) in values {
            self.0.insert((owner.into(), key), format!("{value:?}"));
        }
    }
}

/// A value without its layout. What is off or empty is the same as what is left out.
fn spelling(field: &Field) -> String {
    if field.is_map() {
        let entries = field.entries("").unwrap_or_default().into_iter();
        let spelled = entries.map(|(key, field)| (folded(key), spelling(&field)));
        let stated = spelled.filter(|(_, value)| !value.is_empty());
        return format!("{:?}", BTreeMap::from_iter(stated));
    }
    match (field.switch(), field.text("", ""), field.scalar()) {
        (Ok(is_on), ..) => if is_on { "true" } else { "" }.into(),
        (_, Ok(text), _) => text.trim_start_matches("./").into(),
        (.., Some(number)) => number,
        _ => field.items().iter().map(spelling).collect::<Vec<_>>().join("\n"),
    }
}
