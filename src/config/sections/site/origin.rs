//! A site's `origin` and `origin_limit`.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_http::tls::Authorities;
use floodway_proxies::settings::OriginLimit;

use ipnet::IpNet;

use super::SiteKeys;
use super::monitor::MonitorKeys;
use super::tls::PemFile;
use crate::config::sections::keys::{Key, section};
use crate::config::sections::node::Node;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{HOUR, TENTH_OF_A_SECOND};

section!(OriginLimitKeys at "sites.<host>.origin_limit": in_flight, adaptive, queue, wait, timeout);

/// Where a site's own web server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct OriginUrl {
    https: bool,
    /// A name in lower case, or an IP address without brackets.
    host: String,
    port: u16,
}

impl OriginUrl {
    pub(crate) fn is_https(&self) -> bool {
        self.https
    }

    pub(crate) fn host(&self) -> &str {
        &self.host
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    /// Returns `None` if the host is a name. A wildcard address counts as loopback, since Linux
    /// connects to loopback when it is given one.
    pub(crate) fn address(&self) -> Option<IpAddr> {
        Some(match self.host.parse::<IpAddr>().ok()?.to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            address => address,
        })
    }

    /// Whether the host is a loopback address, or a name under `localhost` (RFC 6761 §6.3).
    pub(crate) fn is_loopback(&self) -> bool {
        self.address().is_some_and(|address| address.is_loopback())
            || self.host.trim_end_matches('.').rsplit('.').next() == Some("localhost")
    }

    /// The addresses that the web server's own requests come from, as far as the file shows. One on
    /// loopback is on the machine of the site's `monitor`.
    pub(crate) fn own_addresses(&self, monitor: Option<&Node>) -> Vec<IpNet> {
        if !self.is_loopback() {
            return self.address().into_iter().map(IpNet::from).collect();
        }
        let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let public = monitor.into_iter().flat_map(|node| node.addresses.clone());
        let all = BTreeSet::<IpAddr>::from_iter(loopback.into_iter().chain(public));
        all.into_iter().map(IpNet::from).collect()
    }

    pub(crate) fn ca_file<'a>(&self, field: &Field<'a>) -> Result<PemFile<'a>> {
        if !self.https {
            let fix = "Start `origin` with `https://`, or remove this key.";
            return Err(field.diagnostic("this has no effect on an http origin", fix));
        }
        PemFile::named_by(field)
    }

    pub(crate) fn with_authorities(&self, authorities: Authorities) -> Origin {
        Origin { host: self.host.clone(), port: self.port, tls: self.https.then_some(authorities) }
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.https { "https" } else { "http" };
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{scheme}://{open}{}{close}:{}", self.host, self.port)
    }
}

pub(crate) fn url(field: &Field) -> Result<OriginUrl> {
    let text = field.text("a URL", "http://127.0.0.1:8080")?.to_ascii_lowercase();
    let (https, rest) = match text.split_once("://") {
        Some(("http", rest)) => (false, rest),
        Some(("https", rest)) => (true, rest),
        _ => return Err(field.expected("a URL", "Start it with `http://` or `https://`.")),
    };
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if authority.contains('@') {
        let fix = "Remove them. A visitor's own Authorization header is passed on.";
        return Err(field.diagnostic("an origin takes no user name or password", fix));
    }
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    };
    let host = bare_host(host).ok_or_else(|| {
        let fix = "Write a host name, an IPv4 address, or an IPv6 address in brackets.";
        field.diagnostic(format!("`{authority}` does not name a host"), fix)
    })?;
    let port = match port.map(str::parse) {
        None if https => 443,
        None => 80,
        Some(Ok(port @ 1..)) => port,
        Some(_) => {
            return Err(field.diagnostic("its port is not valid", "Use one from 1 to 65535."));
        }
    };
    let url = OriginUrl { https, host: host.into(), port };
    if !matches!(tail, "" | "/") {
        let problem = "an origin takes no path or query, since a visitor's are passed on unchanged";
        return Err(field.diagnostic(problem, format!("Write `{url}`.")));
    }
    Ok(url)
}

/// For a site without an `origin`, which is only published. If such a site sets one of these keys,
/// the operator has probably forgotten the `origin`.
pub(crate) fn refuse_keys_that_need_it(site: &SiteKeys) -> Result<()> {
    let monitor = MonitorKeys::of(&site.monitor.or_empty()).ok();
    let of_monitor = monitor.iter().flat_map(|monitor| [&monitor.access_log, &monitor.probe]);
    let own = [
        &site.origin_ca_file,
        &site.origin_limit,
        &site.app,
        &site.cache,
        &site.mirror,
        &site.purge,
        &site.waiting_room,
        &site.staff_from,
        &site.purge_from,
        &site.push,
    ];
    own.into_iter().chain(of_monitor).find_map(Key::get).map_or(Ok(()), |field| {
        Err(field.diagnostic(
            "this has no effect, since the site has no `origin` and is only published",
            "Add `origin: http://127.0.0.1:8080` to the site, or remove this key.",
        ))
    })
}

fn bare_host(host: &str) -> Option<&str> {
    if let Some(bracketed) = host.strip_prefix('[') {
        return bracketed.strip_suffix(']').filter(|address| address.parse::<Ipv6Addr>().is_ok());
    }
    // Resolvers read `10.1` and `010.0.0.1` as addresses that nobody meant.
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return host.parse::<Ipv4Addr>().is_ok().then_some(host);
    }
    // Containers are often known by names with underscores.
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    host.strip_suffix('.').unwrap_or(host).split('.').all(is_label).then_some(host)
}

pub(crate) fn limit(field: &Field) -> Result<OriginLimit> {
    let (keys, default) = (OriginLimitKeys::of(field)?, OriginLimit::default());
    let in_flight = keys.in_flight.read(|field| field.count(1..=100_000))?;
    let queue = keys.queue.read(|field| field.count(0..=1_000_000))?;
    let wait = keys.wait.read(|field| field.duration(Duration::ZERO..=HOUR))?;
    let timeout = keys.timeout.read(|field| field.duration(TENTH_OF_A_SECOND..=HOUR))?;
    Ok(OriginLimit {
        in_flight: in_flight.unwrap_or(default.in_flight),
        is_adaptive: keys.adaptive.read(Field::boolean)?.unwrap_or(default.is_adaptive),
        queue: queue.unwrap_or(default.queue),
        wait: wait.unwrap_or(default.wait),
        timeout: timeout.unwrap_or(default.timeout),
    })
}
