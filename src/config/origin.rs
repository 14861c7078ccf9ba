//! A site's `origin`, and how much may be asked of it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_http::tls::Authorities;
use floodway_proxies::OriginLimit;

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::keys;
use super::pem::PemFile;
use super::quantity::{HOUR, MOMENT};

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

    /// `None` if its host is a name. Linux takes a connection to a wildcard for one to loopback.
    pub(crate) fn address(&self) -> Option<IpAddr> {
        Some(match self.host.parse::<IpAddr>().ok()?.to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            address => address,
        })
    }

    /// Whether it is on the machine that asks, as every name under `localhost` is (RFC 6761 §6.3).
    pub(crate) fn is_loopback(&self) -> bool {
        self.address().is_some_and(|address| address.is_loopback())
            || self.host.trim_end_matches('.').rsplit('.').next() == Some("localhost")
    }

    pub(super) fn ca_file<'a>(&self, field: &Field<'a>) -> Result<PemFile<'a>> {
        if !self.https {
            let fix = "Start `origin` with `https://`, or remove this key.";
            return Err(field.mistake("this has no effect on an http origin", fix));
        }
        PemFile::named_by(field)
    }

    pub(super) fn trusting(&self, authorities: Authorities) -> Origin {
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

pub(super) fn url(field: &Field) -> Result<OriginUrl> {
    let text = field.text("a URL", "http://127.0.0.1:8080")?.to_ascii_lowercase();
    let (https, rest) = match text.split_once("://") {
        Some(("http", rest)) => (false, rest),
        Some(("https", rest)) => (true, rest),
        _ => return Err(field.is_not("a URL", "Start it with `http://` or `https://`.")),
    };
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if authority.contains('@') {
        let fix = "Remove them. A visitor's own Authorization header is passed on.";
        return Err(field.mistake("an origin takes no user name or password", fix));
    }
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    };
    let host = bare_host(host).ok_or_else(|| {
        let fix = "Write a host name, an IPv4 address, or an IPv6 address in brackets.";
        field.mistake(format!("`{authority}` does not name a host"), fix)
    })?;
    let port = match port.map(str::parse) {
        None if https => 443,
        None => 80,
        Some(Ok(port @ 1..)) => port,
        Some(_) => return Err(field.mistake("its port is not valid", "Use one from 1 to 65535.")),
    };
    let url = OriginUrl { https, host: host.into(), port };
    if !matches!(tail, "" | "/") {
        let problem = "an origin takes no path or query, since a visitor's are passed on unchanged";
        return Err(field.mistake(problem, format!("Write `{url}`.")));
    }
    Ok(url)
}

/// A site with no origin is only published. One that sets these has more likely forgotten it.
pub(super) fn refuse_its_keys(site: &Table) -> Result<()> {
    let monitor = site.table("monitor", &keys::MONITOR).ok();
    let of_monitor = ["access_log", "probe"].map(|key| monitor.as_ref()?.get(key));
    let own =
        ["origin_ca_file", "origin_limit", "cache", "purge_from", "push"].map(|key| site.get(key));
    own.into_iter().chain(of_monitor).flatten().next().map_or(Ok(()), |field| {
        Err(field.mistake(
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

pub(super) fn limit(table: &Table) -> Result<OriginLimit> {
    let default = OriginLimit::default();
    let in_flight = table.read("in_flight", |field| field.count(1..=100_000))?;
    let queue = table.read("queue", |field| field.count(0..=1_000_000))?;
    let wait = table.read("wait", |field| field.duration(Duration::ZERO..=HOUR))?;
    let timeout = table.read("timeout", |field| field.duration(MOMENT..=HOUR))?;
    Ok(OriginLimit {
        in_flight: in_flight.unwrap_or(default.in_flight),
        queue: queue.unwrap_or(default.queue),
        wait: wait.unwrap_or(default.wait),
        timeout: timeout.unwrap_or(default.timeout),
    })
}
