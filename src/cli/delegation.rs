//! `floodway delegation`: prints the records that send resolvers from a parent zone to the pool.
//!
//! Standard output is a piece of a zone file, and nothing else.

use std::io::{self, Write};
use std::path::Path;

use floodway_dns::zone::Delegation;
use floodway_overlay::roster::Role;
use hickory_proto::rr::RData;

use super::UsageError;
use crate::config::{Config, FilesToLoad};

/// NS records cannot name a port.
const DNS_PORT: u16 = 53;

pub(crate) fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path, FilesToLoad::Zones)?;
    let servers = config.nodes.values().filter(|node| node.has(Role::Dns)).count();
    let Some(catalog) = config.catalog.as_ref().filter(|_| servers > 0) else {
        let problem = "there is no DNS node to delegate to. Give two nodes the dns role.";
        return Err(UsageError(format!("{}: {problem}", path.display())).into());
    };
    let delegations = catalog.delegations();
    let zone_warnings =
        config.warnings.iter().filter(|w| w.file() != path).map(ToString::to_string);
    for warning in zone_warnings.chain(warnings(&delegations, servers, config.ports.dns)) {
        let _ = writeln!(io::stderr(), "warning: {warning}\n");
    }
    let mut out = io::stdout().lock();
    for (index, delegation) in delegations.iter().enumerate() {
        write!(out, "{}", if index == 0 { "" } else { "\n" })?;
        print(delegation, &mut out)?;
    }
    Ok(())
}

fn warnings(delegations: &[Delegation], servers: usize, port: u16) -> Vec<String> {
    let loses_records = |delegation: &Delegation| {
        let zone = zone_name(delegation);
        format!(
            "once delegated, {zone} loses its mail (MX), its TXT records and every name below it.\n  \
             To keep any, put them in a zone file for {zone}, and list that under `zones`."
        )
    };
    let bare = delegations.iter().filter(|delegation| !delegation.is_from_file);
    let mut warnings: Vec<_> = bare.map(loses_records).collect();
    if servers == 1 {
        warnings.push(
            "with one DNS node the sites vanish whenever it is down, and most registries ask for \
             two.\n  Give another node the dns role."
                .into(),
        );
    }
    if port != DNS_PORT {
        warnings.push(format!(
            "`ports.dns` is {port}, but resolvers ask only at {DNS_PORT}.\n  \
             Forward that port to it, over both UDP and TCP."
        ));
    }
    warnings
}

/// Every name is absolute and every TTL stated, so the lines mean the same anywhere in a zone file.
fn print(delegation: &Delegation, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "; In the zone above {}, in place of its present records:",
        zone_name(delegation)
    )?;
    let owners: Vec<_> = delegation.records.iter().map(|record| record.name.to_ascii()).collect();
    let width = owners.iter().map(String::len).max().unwrap_or(0);
    for (owner, record) in owners.iter().zip(&delegation.records) {
        let data = match &record.data {
            // Its `Display` would turn an xn-- label into Unicode.
            RData::NS(server) => server.to_ascii(),
            address => address.to_string(),
        };
        let kind = record.record_type().to_string();
        writeln!(out, "{owner:width$} {} IN {kind:4} {data}", record.ttl)?;
    }
    Ok(())
}

fn zone_name(delegation: &Delegation) -> String {
    delegation.zone.to_ascii().trim_end_matches('.').to_owned()
}
