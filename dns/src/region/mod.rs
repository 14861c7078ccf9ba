//! Finds a client's region, by the networks in the pool file or else by its country.
//!
//! `prefix_map` looks up networks, and `country` reads the GeoIP database.

mod country;
mod prefix_map;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::LazyLock;

use floodway_overlay::names::Region;
use ipnet::IpNet;

pub use self::country::CountryDatabase;
use self::prefix_map::PrefixMap;
use crate::wire::client_subnet::{ClientSubnet, SubnetOption};

/// The visitors who are near one region's nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RegionVisitors {
    pub networks: Vec<IpNet>,
    /// ISO 3166-1 codes, in capitals.
    pub countries: Vec<String>,
}

pub struct RegionMap {
    names: Vec<Region>,
    networks: PrefixMap<RegionIndex>,
    by_country: HashMap<String, RegionIndex>,
    database: Option<CountryDatabase>,
}

/// A region's position in the map, counted from 1. 0 means that the region is unknown.
pub(crate) type RegionIndex = u8;

/// Where a query's client is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ClientRegion {
    pub(crate) region_index: RegionIndex,
    /// The client subnet to echo, and its scope if the answer varies by region.
    pub(crate) subnet: Option<(ClientSubnet, u8)>,
    /// Whether the query's client subnet option is malformed.
    pub(crate) is_malformed: bool,
}

impl RegionMap {
    pub const MAX: usize = 63;

    /// Regions beyond [`Self::MAX`] are left out.
    pub fn new(regions: &[(Region, RegionVisitors)], database: Option<CountryDatabase>) -> Self {
        let indexed = regions.iter().take(Self::MAX).zip(1..);
        let networks = indexed.clone().flat_map(|((_, it), region_index)| {
            it.networks.iter().map(move |&net| (net, region_index))
        });
        let countries = indexed.clone().flat_map(|((_, it), region_index)| {
            it.countries.iter().map(move |code| (code.clone(), region_index))
        });
        Self {
            names: indexed.map(|((name, _), _)| name.clone()).collect(),
            networks: PrefixMap::new(networks),
            by_country: countries.collect(),
            database,
        }
    }

    pub(crate) fn names(&self) -> &[Region] {
        &self.names
    }

    pub(crate) fn locate(&self, resolver: IpAddr, option: SubnetOption) -> ClientRegion {
        let own = || self.find(resolver.to_canonical()).0;
        let SubnetOption::Valid(subnet) = option else {
            return ClientRegion {
                region_index: own(),
                subnet: None,
                is_malformed: option == SubnetOption::Malformed,
            };
        };
        let (region_index, scope) =
            match subnet.address().map(|address| (address, self.find(address))) {
                // Such a visitor is on the resolver's own network (RFC 7871 section 11.3).
                Some((address, (0, scope))) if let Some(prefix) = private_prefix(address) => {
                    (own(), scope.max(prefix))
                }
                Some((address, (region_index, scope))) => {
                    (region_index, scope.max(scope_excluding_private(address, region_index)))
                }
                None => (own(), 0),
            };
        ClientRegion { region_index, subnet: Some((subnet, scope)), is_malformed: false }
    }

    /// Returns the region, and the length of a prefix whose addresses are all in that region. That
    /// prefix is the scope, so no two scopes overlap.
    fn find(&self, address: IpAddr) -> (RegionIndex, u8) {
        let (listed, prefix) = self.networks.find(address);
        match self.database.as_ref().filter(|_| listed.is_none()).and_then(|it| it.lookup(address))
        {
            Some((country, its_prefix)) => (
                country.and_then(|code| self.by_country.get(code)).map_or(0, |it| *it),
                prefix.max(its_prefix),
            ),
            None => (listed.unwrap_or(0), prefix),
        }
    }
}

static PRIVATE: LazyLock<PrefixMap<()>> = LazyLock::new(|| {
    let networks = "10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.168.0.0/16 fc00::/7 fe80::/10";
    PrefixMap::new(networks.split(' ').filter_map(|text| Some((text.parse().ok()?, ()))))
});

/// Returns the prefix length of the private block that `address` is in, if any.
fn private_prefix(address: IpAddr) -> Option<u8> {
    let (found, prefix) = PRIVATE.find(address);
    found.map(|()| prefix)
}

/// The scope for an unknown region must not cover private addresses, since those get the resolver's
/// region.
fn scope_excluding_private(address: IpAddr, region_index: RegionIndex) -> u8 {
    if region_index == 0 { PRIVATE.find(address).1 } else { 0 }
}
