//! The `nodes` section.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use floodway_overlay::names::{NodeId, Region};
use floodway_overlay::roster::Role;
use floodway_proxies::settings::{AccessLog, Disk, LogFormat};

use super::address;
use super::keys::{Key, refuse_misplaced_keys, section};
use crate::config::yaml::diagnostic::{Diagnostic, Result, choose_from};
use crate::config::yaml::field::Field;

section!(NodeKeys at "nodes.<name>", compared in |node: &Node| {
    address => node.addresses,
    roles => node.roles,
    // By default it follows `address`, and a new address should be reported only once.
    listen => (node.listen != node.addresses).then_some(&node.listen),
    admin => node.admin,
    region => node.region,
    cache => node.cache,
    // The folder follows `state_dir`, which is compared at the top level.
    disk => node.disk.as_ref().map(|disk| disk.bytes),
    uplink => node.uplink,
    slots => node.slots,
    threads => node.threads,
    // Like every other path, this one is compared as it is written.
    access_log => node.access_log.as_ref()
        .map(|AccessLog { path, format }| (path.as_os_str(), format)),
});
section!(AccessLogKeys at "nodes.<name>.access_log": path, format);

pub(crate) const EXAMPLE: &str = "{kyoto: {address: 192.0.2.10, roles: [dns, proxy]}}";

const ROLES: [Role; 4] = [Role::Monitor, Role::Dns, Role::Proxy, Role::Store];
/// More memory does not raise the default, since a shield shares its machine with the web server.
const MAX_DEFAULT_CACHE: u64 = 256 << 20;
/// For memory and for disk. A smaller size is probably a number that lacks its unit.
const MIN_CACHE_SIZE: ByteSize = ByteSize::mib(1);
const MAX_CACHE_SIZE: ByteSize = ByteSize::pib(1);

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
    /// `None` means one thread for each core.
    pub(crate) threads: Option<NonZeroUsize>,
    /// Where it keeps its files: `<state_dir>/<name>`. It may not exist yet.
    pub(crate) folder: PathBuf,
    pub(crate) cache: u64,
    pub(crate) disk: Option<Disk>,
    /// Bytes a second.
    pub(crate) uplink: Option<u64>,
    pub(crate) slots: Option<usize>,
    pub(crate) access_log: Option<AccessLog>,
}

impl Node {
    /// Whether it can be reached only from its own machine.
    pub(crate) fn is_loopback(&self) -> bool {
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

pub(crate) fn read_all(
    list: &Field,
    state_dir: &Path,
    warnings: &mut Vec<Diagnostic>,
) -> Result<BTreeMap<NodeId, Node>> {
    refuse_misplaced_keys(list, &NodeKeys::SECTION)?;
    let mut nodes = BTreeMap::new();
    for (name, field) in list.named::<NodeId>("node")? {
        let keys = NodeKeys::of(&field)?;
        let node = read(name, &keys, state_dir)?;
        refuse_shared_address(&node, &keys, &nodes)?;
        warnings.extend(keys_without_effect(&node, &keys));
        nodes.insert(node.name.clone(), node);
    }
    if nodes.is_empty() {
        return Err(
            list.diagnostic("there are none", format!("Add one, as in `nodes: {EXAMPLE}`."))
        );
    }
    Ok(nodes)
}

/// Returns the node of this name. If there is none, the error points at `field`.
pub(crate) fn find<'a>(
    nodes: &'a BTreeMap<NodeId, Node>,
    name: &NodeId,
    field: &Field,
) -> Result<&'a Node> {
    nodes.get(name).ok_or_else(|| {
        let known: Vec<_> = nodes.keys().map(NodeId::as_str).collect();
        field.diagnostic(format!("no node is named `{name}`"), choose_from(name.as_str(), &known))
    })
}

fn read(name: NodeId, keys: &NodeKeys, state_dir: &Path) -> Result<Node> {
    let addresses = address::list(&keys.address.require("192.0.2.10")?, address::public)?;
    let listen = keys.listen.read(|field| address::list(field, address::bindable))?;
    // Nodes that share a machine each have a loopback address, and need an admin port each.
    let loopback = addresses.iter().copied().find(IpAddr::is_loopback);
    let admin = keys.admin.read(address::bindable)?.or(loopback);
    let cache = keys.cache.read(|field| field.size(MIN_CACHE_SIZE..=MAX_CACHE_SIZE))?;
    let threads = keys.threads.read(|field| field.count(1..=1024))?;
    let folder = state_dir.join(name.as_str());
    let disk = match keys.disk.read(disk_size)? {
        Some(0) => None,
        bytes => Some(Disk { folder: folder.join("cache"), bytes }),
    };
    Ok(Node {
        roles: roles(&keys.roles.require("[dns, proxy]")?)?,
        listen: listen.unwrap_or_else(|| addresses.clone()),
        admin: admin.unwrap_or(Ipv4Addr::LOCALHOST.into()),
        region: keys.region.read(|field| field.name("region"))?.unwrap_or_default(),
        threads: threads.and_then(NonZeroUsize::new),
        cache: cache.unwrap_or_else(default_cache),
        uplink: keys.uplink.read(Field::speed)?,
        slots: keys.slots.read(|field| field.count(1..=1_000_000))?,
        access_log: keys.access_log.read(access_log)?,
        name,
        addresses,
        folder,
        disk,
    })
}

/// It follows the machine that reads the file, and only that machine's own node uses it.
fn default_cache() -> u64 {
    (floodway_http::memory::limit() / 4).min(MAX_DEFAULT_CACHE)
}

fn roles(field: &Field) -> Result<BTreeSet<Role>> {
    let choices = ROLES.map(|role| (role_name(role), role));
    let role = |item: &Field| {
        item.keyword("a role", &choices).map_err(|diagnostic| match item.scalar() {
            Some(text) if text.contains([',', ' ']) => {
                diagnostic.with_alternative("A list is `[dns, proxy]`.")
            }
            _ => diagnostic,
        })
    };
    let roles = field.items().iter().map(role).collect::<Result<BTreeSet<_>>>()?;
    if roles.is_empty() {
        return Err(field.diagnostic("there are none", "Give it a role, as in `[dns, proxy]`."));
    }
    Ok(roles)
}

fn disk_size(field: &Field) -> Result<u64> {
    field.size(ByteSize::b(0)..=ByteSize::b(0)).or_else(|_| {
        let size = field.size(MIN_CACHE_SIZE..=MAX_CACHE_SIZE);
        size.map_err(|diagnostic| diagnostic.with_alternative("Or write 0, to use no disk."))
    })
}

fn access_log(field: &Field) -> Result<AccessLog> {
    if !field.is_map() {
        return Ok(AccessLog { path: field.path()?, format: LogFormat::Combined });
    }
    let keys = AccessLogKeys::of(field)?;
    let formats = [("combined", LogFormat::Combined), ("json", LogFormat::Json)];
    let format = keys.format.read(|field| field.keyword("a log format", &formats))?;
    let path = keys.path.require("access.log")?.path()?;
    Ok(AccessLog { path, format: format.unwrap_or(LogFormat::Combined) })
}

fn refuse_shared_address(
    node: &Node,
    keys: &NodeKeys,
    others: &BTreeMap<NodeId, Node>,
) -> Result<()> {
    let fields = keys.address.get().map(Field::items).unwrap_or_default();
    for (address, field) in node.addresses.iter().zip(fields) {
        if let Some(other) = others.values().find(|other| other.addresses.contains(address)) {
            let problem = format!("{address} is also the address of `{}`", other.name);
            let fix = "All nodes use the same ports, so give each its own address, \
                       or make the two one node with the roles of both.";
            return Err(field.diagnostic(problem, fix));
        }
    }
    Ok(())
}

/// These are warnings and not errors, so that nodes can share their keys through a YAML anchor.
fn keys_without_effect(node: &Node, keys: &NodeKeys) -> Vec<Diagnostic> {
    if node.has(Role::Proxy) || node.has(Role::Monitor) {
        return Vec::new();
    }
    let unused = [&keys.cache, &keys.disk, &keys.uplink, &keys.slots, &keys.access_log];
    let unused = unused.into_iter().filter_map(Key::get);
    let problem = "this has no effect on a node that serves no HTTP";
    unused.map(|field| field.diagnostic(problem, "Remove it, or add the proxy role.")).collect()
}

/// Warns of each proxy without an `uplink`, since hand-over cannot tell how busy it is.
pub(crate) fn proxies_without_uplink(
    list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
) -> Result<Vec<Diagnostic>> {
    let lacks_uplink = |name: &NodeId| {
        nodes.get(name).is_some_and(|node| node.has(Role::Proxy) && node.uplink.is_none())
    };
    let problem = "this proxy has no `uplink`, so with a full link it still looks idle and is handed more work";
    let fix = "Give it a little under the speed of its link, as in `uplink: 90Mbit/s`.";
    let lacking = list.named::<NodeId>("node")?.into_iter().filter(|(name, _)| lacks_uplink(name));
    Ok(lacking.map(|(_, field)| field.diagnostic(problem, fix)).collect())
}
