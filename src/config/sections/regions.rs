//! The `regions` and `geoip_file` keys: which visitors are near which nodes.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::fs;
use std::hash::Hash;

use floodway_dns::region::{CountryDatabase, RegionMap, RegionVisitors};
use floodway_overlay::names::{NodeId, Region};
use floodway_overlay::roster::Role;
use ipnet::IpNet;

use super::address;
use super::keys::{refuse_misplaced_keys, section};
use super::node::Node;
use super::pool::PoolKeys;
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;

section!(RegionKeys at "regions.<name>": networks, countries);

/// Ten times the largest database of cities.
const MAX_DATABASE_SIZE: u64 = 1 << 30;

pub(crate) fn read(pool: &PoolKeys) -> Result<BTreeMap<Region, RegionVisitors>> {
    let Some(list) = pool.regions.get() else { return Ok(BTreeMap::new()) };
    refuse_misplaced_keys(list, &RegionKeys::SECTION)?;
    let (mut regions, mut networks, mut countries) =
        (BTreeMap::new(), HashMap::new(), HashMap::new());
    for (name, field) in list.named::<Region>("region")? {
        if let Some((_, nodes)) =
            field.entries("networks")?.iter().find(|it| it.0.eq_ignore_ascii_case("nodes"))
        {
            let fix = format!("Write `region: {name}` on each of those nodes.");
            return Err(nodes.diagnostic("a region lists only its visitors", fix));
        }
        let keys = RegionKeys::of(&field)?;
        let visitors = RegionVisitors {
            networks: read_exclusive(keys.networks.get(), network, &name, &mut networks)?,
            countries: read_exclusive(keys.countries.get(), country, &name, &mut countries)?,
        };
        if visitors == RegionVisitors::default() {
            let fix = "Give it `networks: [192.0.2.0/24]` or `countries: [JP]`, or remove it.";
            return Err(field.diagnostic("it has no visitors", fix));
        }
        if let Some(field) = keys.countries.get().filter(|_| !visitors.countries.is_empty())
            && pool.geoip_file.get().is_none()
        {
            let fix = "Add `geoip_file: countries.mmdb` at the top level.";
            return Err(field.diagnostic("nothing says which country an address is in", fix));
        }
        if regions.len() == RegionMap::MAX {
            let problem = format!("there are more than {} regions", RegionMap::MAX);
            return Err(field.diagnostic(problem, "Merge some."));
        }
        regions.insert(name, visitors);
    }
    Ok(regions)
}

/// Returns the items of a list, sorted and without repeats, and records them in `owners`. An item
/// that belongs to another region is an error.
fn read_exclusive<T: Clone + Display + Hash + Ord>(
    list: Option<&Field>,
    read: fn(&Field) -> Result<T>,
    region: &Region,
    owners: &mut HashMap<T, Region>,
) -> Result<Vec<T>> {
    let mut values = Vec::new();
    for item in list.map(Field::items).unwrap_or_default() {
        let value = read(&item)?;
        match owners.insert(value.clone(), region.clone()) {
            None => values.push(value),
            Some(owner) if owner == *region => {}
            Some(owner) => {
                let problem = format!("{value} is already in the region `{owner}`");
                return Err(item.diagnostic(problem, "Remove one of them."));
            }
        }
    }
    values.sort();
    Ok(values)
}

fn network(field: &Field) -> Result<IpNet> {
    Ok(address::network(field)?.trunc())
}

fn country(field: &Field) -> Result<String> {
    match field.scalar().unwrap_or_default().to_ascii_uppercase() {
        code if code == "UK" => Err(field.diagnostic("no database has this code", "Write `GB`.")),
        code if code == "EU" => Err(field.diagnostic("this is no country", "List its countries.")),
        code if code.len() == 2 && code.bytes().all(|it| it.is_ascii_uppercase()) => Ok(code),
        _ => Err(field.expected("a country", "Write its two letters of ISO 3166-1, such as `JP`.")),
    }
}

/// Builds the table in which DNS looks up a visitor's region. The database is opened only if
/// `needed`.
pub(crate) fn for_dns(
    pool: &PoolKeys,
    regions: &BTreeMap<Region, RegionVisitors>,
    needed: bool,
) -> Result<Option<RegionMap>> {
    pool.geoip_file.read(Field::path)?;
    if !needed {
        return Ok(None);
    }
    let countries = pool.geoip_file.read(database)?;
    Ok((!regions.is_empty()).then(|| RegionMap::new(&Vec::from_iter(regions.clone()), countries)))
}

fn database(field: &Field) -> Result<CountryDatabase> {
    let path = field.path()?;
    let unreadable = |why: &dyn Display| {
        let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
        field.diagnostic(format!("cannot read {}: {why}", path.display()), fix)
    };
    let file = fs::metadata(&path).map_err(|error| unreadable(&error))?;
    if !file.is_file() || file.len() > MAX_DATABASE_SIZE {
        return Err(unreadable(&"it is not a file of up to 1 GiB"));
    }
    let bytes = fs::read(&path).map_err(|error| unreadable(&error))?;
    let fix = match bytes[..] {
        [0x1f, 0x8b, ..] | [b'P', b'K', ..] => "Unpack it, and name the .mmdb file that is inside.",
        _ => "Name a .mmdb file, such as GeoLite2 Country or DB-IP Country Lite.",
    };
    CountryDatabase::new(bytes).map_err(|why| {
        field.diagnostic(format!("{} is no database of countries: {why}", path.display()), fix)
    })
}

/// An address family that the proxies of other regions have, and those of `region` lack.
fn missing_family(region: &Region, nodes: &BTreeMap<NodeId, Node>) -> Option<&'static str> {
    let proxies = nodes.values().filter(|node| node.has(Role::Proxy));
    let (own, others): (Vec<_>, Vec<_>) = proxies.partition(|node| node.region == *region);
    let have = |nodes: &[&Node], ipv6| {
        nodes.iter().flat_map(|it| &it.addresses).any(|it| it.is_ipv6() == ipv6)
    };
    let lacks =
        |&(ipv6, _): &(bool, _)| !own.is_empty() && !have(&own, ipv6) && have(&others, ipv6);
    [(false, "IPv4"), (true, "IPv6")].into_iter().find(lacks).map(|(_, name)| name)
}

/// Warns of regions that will not steer visitors as the operator expects.
pub(crate) fn warnings(pool: &PoolKeys, nodes: &BTreeMap<NodeId, Node>) -> Result<Vec<Diagnostic>> {
    let (mut warnings, mut has_countries) = (Vec::new(), false);
    let listed = pool.regions.read(|list| list.named::<Region>("region"))?;
    for (name, field) in listed.unwrap_or_default() {
        has_countries |= RegionKeys::of(&field)?.countries.get().is_some();
        if !nodes.values().any(|node| node.region == name) {
            let fix = format!("Add `region: {name}` to the proxies that are there.");
            warnings.push(field.diagnostic("no node is in it, so its visitors get any proxy", fix));
        } else if !nodes.values().any(|node| node.has(Role::Dns)) {
            warnings.push(
                field.diagnostic("no node steers its visitors", "Give two nodes the dns role."),
            );
        }
        warnings.extend(missing_family(&name, nodes).map(|family| {
            let problem =
                format!("it has no {family} proxy, so its {family} visitors go elsewhere");
            field.diagnostic(problem, format!("Give one of its proxies an {family} address."))
        }));
    }
    let unused = pool.geoip_file.get().filter(|_| !has_countries);
    let fix = "Give a region `countries`, or remove this.";
    warnings.extend(unused.map(|field| field.diagnostic("no region has countries", fix)));
    Ok(warnings)
}
