//! The ports, which are the same on every node.

use super::diagnostic::Result;
use super::field::Table;

/// Five different ports, none of them zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ports {
    pub(crate) dns: u16,
    pub(crate) http: u16,
    pub(crate) https: u16,
    pub(crate) overlay: u16,
    pub(crate) admin: u16,
}

const DEFAULTS: [(&str, u16); 5] =
    [("dns", 53), ("http", 80), ("https", 443), ("overlay", 7946), ("admin", 9380)];

pub(super) fn read(table: &Table) -> Result<Ports> {
    let mut ports = DEFAULTS;
    for (key, port) in &mut ports {
        *port = table.read(key, |field| field.count(1..=u16::MAX))?.unwrap_or(*port);
    }
    for (key, port) in ports.into_iter().rev() {
        let clash = ports.iter().find(|other| other.0 != key && other.1 == port);
        if let (Some(field), Some((other, _))) = (table.get(key), clash) {
            let problem = format!("{port} is also the `{other}` port");
            return Err(field.mistake(problem, "Give each a port of its own."));
        }
    }
    let [dns, http, https, overlay, admin] = ports.map(|(_, port)| port);
    Ok(Ports { dns, http, https, overlay, admin })
}
