//! The `regions` and `geoip_file` keys: which visitors are near which nodes.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::fs;
use std::hash::Hash;

use floodway_dns::{Countries, Regions, Visitors};
use floodway_overlay::{NodeId, Region, Role};
use ipnet::IpNet;

use super::diagnostic::{Mistake, Result};
use super::field::{Field, Table};
use super::{Node, address, keys};

/// Ten times the largest database of cities.
const MAX_DATABASE: u64 = 1 << 30;

pub(super) fn read(pool: &Table) -> Result<BTreeMap<Region, Visitors>> {
    let Some(list) = pool.get("regions") else { return Ok(BTreeMap::new()) };
    keys::refuse_strays(list, &keys::REGION)?;
    let (mut regions, mut networks, mut countries) =
        (BTreeMap::new(), HashMap::new(), HashMap::new());
    for (name, field) in list.named::<Region>("region")? {
        if let Some((_, nodes)) =
            field.entries("networks")?.iter().find(|it| it.0.eq_ignore_ascii_case("nodes"))
        {
            let fix = format!("Write `region: {name}` on each of those nodes.");
            return Err(nodes.mistake("a region lists only its visitors", fix));
        }
        let table = field.table(&keys::REGION)?;
        let visitors = Visitors {
            networks: claim(table.get("networks"), network, &name, &mut networks)?,
            countries: claim(table.get("countries"), country, &name, &mut countries)?,
        };
        if visitors == Visitors::default() {
            let fix = "Give it `networks: [192.0.2.0/24]` or `countries: [JP]`, or remove it.";
            return Err(field.mistake("it has no visitors", fix));
        }
        if let Some(field) = table.get("countries").filter(|_| !visitors.countries.is_empty())
            && pool.get("geoip_file").is_none()
        {
            let fix = "Add `geoip_file: countries.mmdb` at the top level.";
            return Err(field.mistake("nothing says which country an address is in", fix));
        }
        if regions.len() == Regions::MAX {
            let problem = format!("there are more than {} regions", Regions::MAX);
            return Err(field.mistake(problem, "Merge some."));
        }
        regions.insert(name, visitors);
    }
    Ok(regions)
}

/// The items of a list, in order and each once. None may belong to another region.
fn claim<T: Clone + Display + Hash + Ord>(
    list: Option<&Field>,
    read: fn(&Field) -> Result<T>,
    region: &Region,
    owners: &mut HashMap<T, Region>,
) -> Result<Vec<T>> {
    let mut claimed = Vec::new();
    for item in list.map(Field::items).unwrap_or_default() {
        let value = read(&item)?;
        match owners.insert(value.clone(), region.clone()) {
            None => claimed.push(value),
            Some(owner) if owner == *region => {}
            Some(owner) => {
                let problem = format!("{value} is already in the region `{owner}`");
                return Err(item.mistake(problem, "Remove one of them."));
            }
        }
    }
    claimed.sort();
    Ok(claimed)
}

fn network(field: &Field) -> Result<IpNet> {
    Ok(address::network(field)?.trunc())
}

fn country(field: &Field) -> Result<String> {
    match field.scalar().unwrap_or_default().to_ascii_uppercase() {
        code if code == "UK" => Err(field.mistake("no database has this code", "Write `GB`.")),
        code if code == "EU" => Err(field.mistake("this is no country", "List its countries.")),
        code if code.len() == 2 && code.bytes().all(|it| it.is_ascii_uppercase()) => Ok(code),
        _ => Err(field.is_not("a country", "Write its two letters of ISO 3166-1, such as `JP`.")),
    }
}

/// What DNS places askers by. The database is opened only where `needed`.
pub(super) fn for_dns(
    pool: &Table,
    regions: &BTreeMap<Region, Visitors>,
    needed: bool,
) -> Result<Option<Regions>> {
    pool.read("geoip_file", Field::path)?;
    if !needed {
        return Ok(None);
    }
    let countries = pool.read("geoip_file", database)?;
    Ok((!regions.is_empty()).then(|| Regions::new(&Vec::from_iter(regions.clone()), countries)))
}

fn database(field: &Field) -> Result<Countries> {
    let path = field.path()?;
    let unreadable = |why: &dyn Display| {
        let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
        field.mistake(format!("cannot read {}: {why}", path.display()), fix)
    };
    let file = fs::metadata(&path).map_err(|error| unreadable(&error))?;
    if !file.is_file() || file.len() > MAX_DATABASE {
        return Err(unreadable(&"it is not a file of up to 1 GiB"));
    }
    let bytes = fs::read(&path).map_err(|error| unreadable(&error))?;
    let fix = match bytes[..] {
        [0x1f, 0x8b, ..] | [b'P', b'K', ..] => "Unpack it, and name the .mmdb file that is inside.",
        _ => "Name a .mmdb file, such as GeoLite2 Country or DB-IP Country Lite.",
    };
    Countries::new(bytes).map_err(|why| {
        field.mistake(format!("{} is no database of countries: {why}", path.display()), fix)
    })
}

/// One that other regions' proxies have, and this one's lack.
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

/// Warns of what will not steer visitors as it seems to.
pub(super) fn doubts(pool: &Table, nodes: &BTreeMap<NodeId, Node>) -> Result<Vec<Mistake>> {
    let (mut warnings, mut has_countries) = (Vec::new(), false);
    let listed = pool.read("regions", |list| list.named::<Region>("region"))?;
    for (name, field) in listed.unwrap_or_default() {
        has_countries |= field.table(&keys::REGION)?.get("countries").is_some();
        if !nodes.values().any(|node| node.region == name) {
            let fix = format!("Add `region: {name}` to the proxies that are there.");
            warnings.push(field.mistake("no node is in it, so its visitors get any proxy", fix));
        } else if !nodes.values().any(|node| node.has(Role::Dns)) {
            warnings
                .push(field.mistake("no node steers its visitors", "Give two nodes the dns role."));
        }
        warnings.extend(missing_family(&name, nodes).map(|family| {
            let problem =
                format!("it has no {family} proxy, so its {family} visitors go elsewhere");
            field.mistake(problem, format!("Give one of its proxies an {family} address."))
        }));
    }
    let unused = pool.get("geoip_file").filter(|_| !has_countries);
    let fix = "Give a region `countries`, or remove this.";
    warnings.extend(unused.map(|field| field.mistake("no region has countries", fix)));
    Ok(warnings)
}
