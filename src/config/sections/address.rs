//! IP addresses: those that go into DNS answers, those that a node binds, and networks.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

/// One address or a list of them, with none twice. `read` is [`public`] or [`bindable`].
pub(crate) fn list(field: &Field, read: fn(&Field) -> Result<IpAddr>) -> Result<Vec<IpAddr>> {
    let mut addresses: Vec<IpAddr> = Vec::new();
    for item in field.items() {
        let address = read(&item)?;
        if let Some(earlier) = addresses.iter().find(|&&earlier| overlap(earlier, address)) {
            let problem = format!("{address} overlaps {earlier}, earlier in the list");
            return Err(item.diagnostic(problem, "Remove one of them."));
        }
        addresses.push(address);
    }
    if addresses.is_empty() {
        return Err(field.diagnostic("there is no address here", "Write one such as `192.0.2.10`."));
    }
    Ok(addresses)
}

fn overlap(a: IpAddr, b: IpAddr) -> bool {
    a == b || (a.is_ipv4() == b.is_ipv4() && (a.is_unspecified() || b.is_unspecified()))
}

/// An address that can go into a DNS answer.
pub(crate) fn public(field: &Field) -> Result<IpAddr> {
    let address = bindable(field)?;
    if address.is_unspecified() {
        let fix = "Write the address that visitors reach. To bind all addresses, use `listen`.";
        return Err(field.diagnostic(format!("nobody can connect to {address}"), fix));
    }
    Ok(address)
}

/// One of a machine's addresses, or the wildcard for all of them.
pub(crate) fn bindable(field: &Field) -> Result<IpAddr> {
    let fix = "Write one such as `192.0.2.10` or \"2001:db8::10\", not a host name or a network. \
               Ports are set under `ports`.";
    let text = field.scalar().unwrap_or_default();
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(&text);
    let address: IpAddr = bare.parse().map_err(|_| field.expected("an IP address", fix))?;
    let address = address.to_canonical();
    if address.is_multicast() || address == Ipv4Addr::BROADCAST {
        let problem = format!("{address} stands for a group of machines");
        return Err(field.diagnostic(problem, "Write the address of one."));
    }
    Ok(address)
}

/// A network, or one address.
pub(crate) fn network(field: &Field) -> Result<IpNet> {
    let text = field.scalar().unwrap_or_default();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| {
        field.expected("a network", "Write one such as `192.0.2.0/24`, or an address.")
    })
}
