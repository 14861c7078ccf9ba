//! The `ports` section. The ports are the same on every node.

use super::keys::section;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

section!(PortsKeys at "ports": dns, http, https, overlay, admin);

/// Five different ports, none of them zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ports {
    pub(crate) dns: u16,
    pub(crate) http: u16,
    pub(crate) https: u16,
    pub(crate) overlay: u16,
    pub(crate) admin: u16,
}

pub(crate) fn read(field: &Field) -> Result<Ports> {
    let PortsKeys { dns, http, https, overlay, admin } = PortsKeys::of(field)?;
    let mut ports = [(dns, 53), (http, 80), (https, 443), (overlay, 7946), (admin, 9380)];
    for (key, port) in &mut ports {
        *port = key.read(|field| field.count(1..=u16::MAX))?.unwrap_or(*port);
    }
    for (key, port) in ports.iter().rev() {
        let clash = ports.iter().find(|other| other.0.name != key.name && other.1 == *port);
        if let (Some(field), Some((other, _))) = (key.get(), clash) {
            let problem = format!("{port} is also the `{}` port", other.name);
            return Err(field.diagnostic(problem, "Give each a port of its own."));
        }
    }
    let [dns, http, https, overlay, admin] = ports.map(|(_, port)| port);
    Ok(Ports { dns, http, https, overlay, admin })
}
