//! Every key that a pool file may have, and advice on one that it may not.

use super::diagnostic::{Result, choose_from, did_you_mean};
use super::field::Field;

/// The keys that stand together at one level of the file.
#[derive(Debug)]
pub(super) struct Section {
    pub(super) path: &'static str,
    pub(super) keys: &'static [&'static str],
}

macro_rules! sections {
    ($($name:ident = $path:literal: [$($key:ident),* $(,)?];)*) => {
        $(pub(super) const $name: Section = Section { path: $path, keys: &[$(stringify!($key)),*] };)*
        pub(super) const ALL: &[Section] = &[$($name),*];
    };
}

sections! {
    POOL = "": [
        secret_file, state_dir, notify, ports, overlay, zones, dns_rate_limit, regions, geoip_file,
        store, nodes, sites,
    ];
    NOTIFY = "notify": [url, format];
    PORTS = "ports": [dns, http, https, overlay, admin];
    OVERLAY = "overlay": [search, handover, replication, demand];
    SEARCH = "overlay.search": [fanout, hops];
    HANDOVER = "overlay.handover": [policy, light, heavy];
    DEMAND = "overlay.demand": [upper, lower, window];
    STORE = "store": [data, parity, large, scrub];
    REGION = "regions.<name>": [networks, countries];

    NODE = "nodes.<name>": [
        address, roles, listen, admin, region, cache, disk, uplink, slots, threads, access_log,
    ];
    ACCESS_LOG = "nodes.<name>.access_log": [path, format];

    SITE = "sites.<host>": [
        origin, origin_ca_file, aliases, monitor, direct, ttl, trigger, release, push,
        origin_limit, cache, handover, tls, purge_from,
    ];
    MONITOR = "sites.<host>.monitor": [node, access_log, probe];
    TRIGGER = "sites.<host>.trigger": [rate, bandwidth, latency, error_ratio, in_flight, window];
    RELEASE = "sites.<host>.release": [rate, after];
    PUSH = "sites.<host>.push": [rate, objects];
    ORIGIN_LIMIT = "sites.<host>.origin_limit": [in_flight, queue, wait, timeout];
    CACHE = "sites.<host>.cache": [default_ttl, stale, ignore_query, ignore_cookies, rules];
    RULE = "sites.<host>.cache.rules[]": [path, bypass, ttl, strip_set_cookie, ignore_query];
    TLS = "sites.<host>.tls": [cert, key, acme, redirect];
    ACME = "sites.<host>.tls.acme": [email, directory, ca_file];
}

impl Section {
    pub(super) fn has(&self, key: &str) -> bool {
        self.keys.iter().any(|known| known.eq_ignore_ascii_case(key))
    }

    /// What to do about a key that this section does not have.
    pub(super) fn advice(&self, key: &str) -> String {
        if key == "<<" {
            return "To merge, write `<<: *name`, where `&name` marks an earlier set of keys."
                .into();
        }
        if let Some((name, value)) = key.split_once(':').filter(|(name, _)| self.has(name)) {
            return format!("Put a space after the colon: `{name}: {value}`.");
        }
        if let Some((outer, inner)) = key.split_once('.').filter(|(outer, _)| self.has(outer)) {
            return format!("Nest the keys: `{outer}: {{{inner}: …}}`.");
        }
        let near = did_you_mean(key, self.keys.iter().copied());
        match (near, where_it_belongs(key)) {
            (Some(near), Some(elsewhere)) => format!("{near} {elsewhere}"),
            (_, Some(elsewhere)) => elsewhere,
            (_, None) => choose_from(key, self.keys),
        }
    }
}

/// Catches a key that has slipped in among the names of nodes or sites, whose keys are `inner`.
///
/// A node may well be called `cache`, so the name alone does not decide.
pub(super) fn refuse_strays(list: &Field, inner: &Section) -> Result<()> {
    for (key, field) in list.entries("<name>")? {
        let looks_named =
            field.entries(key).is_ok_and(|own| own.iter().any(|own| inner.has(own.0)));
        if let Some(advice) = where_it_belongs(key).filter(|_| !looks_named) {
            return Err(field.mistake("this key is at the wrong level", advice));
        }
    }
    Ok(())
}

/// Where a key that stands at the wrong level should go, if it is a key at all.
fn where_it_belongs(key: &str) -> Option<String> {
    let homes = ALL.iter().filter(|section| section.has(key)).map(|section| match section.path {
        "" => "at the top level".to_owned(),
        path => format!("under `{path}`"),
    });
    let homes = homes.collect::<Vec<_>>().join(" or ");
    (!homes.is_empty()).then(|| format!("`{key}` belongs {homes}: check its indentation."))
}
