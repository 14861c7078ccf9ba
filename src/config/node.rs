//! The `nodes` section.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use floodway_overlay::{NodeId, Region, Role};
use floodway_proxies::{AccessLog, Disk, LogFormat};

use super::diagnostic::{Mistake, Result, choose_from};
use super::field::{Field, Table};
use super::{address, keys};

pub(super) const EXAMPLE: &str = "{kyoto: {address: 192.0.2.10, roles: [dns, proxy]}}";

const ROLES: [Role; 4] = [Role::Monitor, Role::Dns, Role::Proxy, Role::Store];
const DEFAULT_CACHE: u64 = 256 << 20;
const DEFAULT_SLOTS: usize = 1024;
/// Anything less holds next to nothing, and is more likely a number that lacks its unit.
const SMALLEST_TIER: ByteSize = ByteSize::mib(1);
const LARGEST_TIER: ByteSize = ByteSize::pib(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) name: NodeId,
    /// Where visitors and other nodes reach it. Never empty, and shared with no other node.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) roles: BTreeSet<Role>,
    /// What its public and overlay ports bind. Never empty; may hold a wildcard for each family.
    pub(crate) listen: Vec<IpAddr>,
    /// What its admin port binds.
    pub(crate) admin: IpAddr,
    pub(crate) region: Region,
    /// `None` is one for each core.
    pub(crate) threads: Option<NonZeroUsize>,
    /// Where it keeps its files: `<state_dir>/<name>`. It may not exist yet.
    pub(crate) folder: PathBuf,
    pub(super) cache: u64,
    pub(super) disk: Option<Disk>,
    /// Bytes a second.
    pub(super) uplink: Option<u64>,
    pub(super) slots: usize,
    pub(super) access_log: Option<AccessLog>,
}

impl Node {
    /// Whether it can be reached only from its own machine.
    pub(super) fn is_loopback(&self) -> bool {
        self.addresses.iter().all(IpAddr::is_loopback)
    }

    pub(crate) fn has(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }

    /// Whether it answers HTTP for a site that has this shield.
    pub(crate) fn serves(&self, shield: Option<&NodeId>) -> bool {
        self.has(Role::Proxy) || shield == Some(&self.name)
    }
}

/// A role as the pool file spells it.
pub(crate) fn role_name(role: Role) -> &'static str {
    match role {
        Role::Monitor => "monitor",
        Role::Dns => "dns",
        Role::Proxy => "proxy",
        Role::Store => "store",
    }
}

pub(super) fn read_all(
    list: &Field,
    state_dir: &Path,
    warnings: &mut Vec<Mistake>,
) -> Result<BTreeMap<NodeId, Node>> {
    keys::refuse_strays(list, &keys::NODE)?;
    let mut nodes = BTreeMap::new();
    for (name, field) in list.named::<NodeId>("node")? {
        let table = field.table(&keys::NODE)?;
        let node = read(name, &table, state_dir)?;
        refuse_shared_address(&node, &table, &nodes)?;
        warnings.extend(idle_keys(&node, &table));
        nodes.insert(node.name.clone(), node);
    }
    if nodes.is_empty() {
        return Err(list.mistake("there are none", format!("Add one, as in `nodes: {EXAMPLE}`.")));
    }
    Ok(nodes)
}

/// The node of this name. If there is none, the mistake is `blame`'s.
pub(super) fn find<'a>(
    nodes: &'a BTreeMap<NodeId, Node>,
    name: &NodeId,
    blame: &Field,
) -> Result<&'a Node> {
    nodes.get(name).ok_or_else(|| {
        let known: Vec<_> = nodes.keys().map(NodeId::as_str).collect();
        blame.mistake(format!("no node is named `{name}`"), choose_from(name.as_str(), &known))
    })
}

fn read(name: NodeId, table: &Table, state_dir: &Path) -> Result<Node> {
    let addresses = address::list(&table.require("address", "192.0.2.10")?, address::public)?;
    let listen = table.read("listen", |field| address::list(field, address::bindable))?;
    // Nodes that share a machine each have a loopback address, and need an admin port each.
    let loopback = addresses.iter().copied().find(IpAddr::is_loopback);
    let admin = table.read("admin", address::bindable)?.or(loopback);
    let cache = table.read("cache", |field| field.size(SMALLEST_TIER..=LARGEST_TIER))?;
    let threads = table.read("threads", |field| field.count(1..=1024))?;
    let folder = state_dir.join(name.as_str());
    let disk = match table.read("disk", disk_size)? {
        Some(0) => None,
        bytes => Some(Disk { folder: folder.join("cache"), bytes }),
    };
    Ok(Node {
        roles: roles(&table.require("roles", "[dns, proxy]")?)?,
        listen: listen.unwrap_or_else(|| addresses.clone()),
        admin: admin.unwrap_or(Ipv4Addr::LOCALHOST.into()),
        region: table.read("region", |field| field.name("region"))?.unwrap_or_default(),
        threads: threads.and_then(NonZeroUsize::new),
        cache: cache.unwrap_or(DEFAULT_CACHE),
        uplink: table.read("uplink", Field::speed)?,
        slots: table.read("slots", |field| field.count(1..=1_000_000))?.unwrap_or(DEFAULT_SLOTS),
        access_log: table.read("access_log", access_log)?,
        name,
        addresses,
        folder,
        disk,
    })
}

fn roles(field: &Field) -> Result<BTreeSet<Role>> {
    let choices = ROLES.map(|role| (role_name(role), role));
    let role = |item: &Field| {
        item.keyword("a role", &choices).map_err(|mistake| match item.scalar() {
            Some(text) if text.contains([',', ' ']) => mistake.or_else("A list is `[dns, proxy]`."),
            _ => mistake,
        })
    };
    let roles = field.items().iter().map(role).collect::<Result<BTreeSet<_>>>()?;
    if roles.is_empty() {
        return Err(field.mistake("there are none", "Give it a role, as in `[dns, proxy]`."));
    }
    Ok(roles)
}

fn disk_size(field: &Field) -> Result<u64> {
    field.size(ByteSize::b(0)..=ByteSize::b(0)).or_else(|_| {
        let size = field.size(SMALLEST_TIER..=LARGEST_TIER);
        size.map_err(|mistake| mistake.or_else("Or write 0, to use no disk."))
    })
}

fn access_log(field: &Field) -> Result<AccessLog> {
    if !field.is_map() {
        return Ok(AccessLog { path: field.path()?, format: LogFormat::Combined });
    }
    let table = field.table(&keys::ACCESS_LOG)?;
    let formats = [("combined", LogFormat::Combined), ("json", LogFormat::Json)];
    let format = table.read("format", |field| field.keyword("a log format", &formats))?;
    let path = table.require("path", "access.log")?.path()?;
    Ok(AccessLog { path, format: format.unwrap_or(LogFormat::Combined) })
}

fn refuse_shared_address(
    node: &Node,
    table: &Table,
    others: &BTreeMap<NodeId, Node>,
) -> Result<()> {
    let fields = table.get("address").map(Field::items).unwrap_or_default();
    for (address, field) in node.addresses.iter().zip(fields) {
        if let Some(other) = others.values().find(|other| other.addresses.contains(address)) {
            let problem = format!("{address} is also the address of `{}`", other.name);
            let fix = "All nodes use the same ports, so give each its own address, \
                       or make the two one node with the roles of both.";
            return Err(field.mistake(problem, fix));
        }
    }
    Ok(())
}

/// Only a warning, so that nodes can share their keys through an anchor.
fn idle_keys(node: &Node, table: &Table) -> Vec<Mistake> {
    if node.has(Role::Proxy) || node.has(Role::Monitor) {
        return Vec::new();
    }
    let idle = ["cache", "disk", "uplink", "slots", "access_log"]
        .into_iter()
        .filter_map(|key| table.get(key));
    let problem = "this has no effect on a node that serves no HTTP";
    idle.map(|field| field.mistake(problem, "Remove it, or add the proxy role.")).collect()
}

/// Proxies that hand-over cannot tell the load of.
pub(super) fn unpaced_proxies(
    list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
) -> Result<Vec<Mistake>> {
    let is_unpaced = |name: &NodeId| {
        nodes.get(name).is_some_and(|node| node.has(Role::Proxy) && node.uplink.is_none())
    };
    let problem = "this proxy has no `uplink`, so with a full link it still looks idle and is handed more work";
    let fix = "Give it a little under the speed of its link, as in `uplink: 90Mbit/s`.";
    let unpaced = list.named::<NodeId>("node")?.into_iter().filter(|(name, _)| is_unpaced(name));
    Ok(unpaced.map(|(_, field)| field.mistake(problem, fix)).collect())
}
