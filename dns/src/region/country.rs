//! Looks up the country of an address in a GeoIP database.

use std::net::IpAddr;

use maxminddb::{PathElement, Reader};

/// The fields that may hold a country's code: those of MaxMind and DB-IP, then of IPinfo and
/// others.
const COUNTRY_FIELDS: [&[&str]; 4] = [
    &["country", "iso_code"],
    &["registered_country", "iso_code"],
    &["country_code"],
    &["country"],
];

/// A database in MaxMind's format.
pub struct CountryDatabase(Reader<Vec<u8>>);

impl CountryDatabase {
    /// The error says what is wrong with the bytes.
    pub fn new(bytes: Vec<u8>) -> Result<Self, String> {
        let reader = Reader::from_source(bytes).map_err(|error| error.to_string())?;
        let some = reader.networks(Default::default()).map_err(|error| error.to_string())?;
        let has_one = some.take(1000).flatten().any(|found| country_in(&found).is_some());
        let kind = &reader.metadata().database_type;
        if has_one {
            Ok(Self(reader))
        } else {
            Err(format!("it is of the kind {kind:?}, and names no countries"))
        }
    }

    /// Returns the country's code, and the length of the prefix that the database's entry covers.
    pub(super) fn lookup(&self, address: IpAddr) -> Option<(Option<&str>, u8)> {
        let found = self.0.lookup(address).ok()?;
        let network = found.network().ok().filter(|it| it.is_ipv4() == address.is_ipv4());
        Some((country_in(&found), network.map_or(0, |network| network.prefix())))
    }
}

fn country_in<'a>(found: &maxminddb::LookupResult<'a, Vec<u8>>) -> Option<&'a str> {
    COUNTRY_FIELDS.iter().find_map(|field| {
        let path = [field[0], field[field.len() - 1]].map(PathElement::Key);
        found
            .decode_path::<&str>(&path[..field.len()])
            .ok()
            .flatten()
            .filter(|code| code.len() == 2)
    })
}
