//! A site's `monitor`, and the `trigger`, `release` and `push` that it acts on.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::PathBuf;

use floodway_overlay::names::NodeId;
use floodway_overlay::roster::{Monitoring, PushSettings, ReturnToDirect, Role, Trigger};
use http::uri::PathAndQuery;

use super::SiteKeys;
use crate::config::sections::keys::{Key, section};
use crate::config::sections::node::{self, Node};
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::{Field, or_off};
use crate::config::yaml::quantity::{DAY, HOUR, TENTH_OF_A_SECOND};

section!(MonitorKeys at "sites.<host>.monitor": node, access_log, probe);
section!(TriggerKeys at "sites.<host>.trigger":
    rate, bandwidth, latency, error_ratio, in_flight, window,
);
section!(ReleaseKeys at "sites.<host>.release": rate, after);
section!(PushKeys at "sites.<host>.push": rate, objects);

/// Above zero, or a site would divert for one visitor and never return to direct.
const MIN_RATE: f64 = 0.001;
const MAX_RATE: f64 = 1e9;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Monitor {
    /// Its `node` has the monitor role.
    pub(crate) rules: Monitoring,
    /// With a log, the monitor only watches. Without a log, it is the site's shield.
    pub(crate) access_log: Option<PathBuf>,
    /// A path, perhaps with a query.
    pub(crate) probe: String,
}

impl Monitor {
    /// What the `monitor` key itself sets, without `trigger`, `release` and `push`.
    pub(super) fn own_settings(&self) -> (&NodeId, Option<&OsStr>, &str) {
        // No `..`, so that a new field cannot be left out of the comparison.
        let Self { rules, access_log, probe } = self;
        (&rules.node, access_log.as_ref().map(|path| path.as_os_str()), probe)
    }
}

pub(crate) fn read(site: &SiteKeys, nodes: &BTreeMap<NodeId, Node>) -> Result<Option<Monitor>> {
    let Some(monitor) = site.monitor.get() else {
        return match [&site.trigger, &site.release, &site.push].into_iter().find_map(Key::get) {
            None => Ok(None),
            Some(field) => Err(field.diagnostic(
                "this has no effect, since a site with no monitor is always diverted",
                "Add `monitor: {node: NAME}` to the site, or remove this key.",
            )),
        };
    };
    if let Some(name) = monitor.scalar() {
        return Err(monitor.expected("keys and values", format!("Write `{{node: {name}}}`.")));
    }
    let monitor = MonitorKeys::of(monitor)?;
    let node = monitor_node(&monitor.node.require("NAME")?, nodes)?;
    let trigger = trigger(&TriggerKeys::of(&site.trigger.or_empty())?, node)?;
    let release = release(&ReleaseKeys::of(&site.release.or_empty())?, trigger)?;
    let push = push(&PushKeys::of(&site.push.or_empty())?)?;
    Ok(Some(Monitor {
        rules: Monitoring { node: node.name.clone(), trigger, release, push },
        access_log: monitor.access_log.read(Field::path)?,
        probe: monitor.probe.read(probe)?.unwrap_or_else(|| "/".into()),
    }))
}

fn monitor_node<'a>(field: &Field, nodes: &'a BTreeMap<NodeId, Node>) -> Result<&'a Node> {
    let name = field.name("node")?;
    let node = node::find(nodes, &name, field)?;
    if !node.has(Role::Monitor) {
        let fix = format!("Add `monitor` to `nodes.{name}.roles`.");
        return Err(field.diagnostic(format!("`{name}` does not have the monitor role"), fix));
    }
    Ok(node)
}

fn probe(field: &Field) -> Result<String> {
    let text = field.text("a path", "/health")?;
    if !text.starts_with('/') {
        return Err(
            field.expected("a path", "Start it with `/`. It is asked of the site's `origin`.")
        );
    }
    let target = text.parse::<PathAndQuery>().ok().filter(|_| text.is_ascii());
    let fix = "Write a space as `%20`, and so on, as a browser would.";
    Ok(target.ok_or_else(|| field.diagnostic("a request cannot hold this path", fix))?.to_string())
}

fn trigger(keys: &TriggerKeys, monitor: &Node) -> Result<Trigger> {
    let default = Trigger::default();
    let rate = keys.rate.read(|field| field.rate(MIN_RATE..=MAX_RATE))?;
    let bandwidth = keys.bandwidth.read(or_off(Field::speed))?;
    let latency = keys.latency.read(or_off(|field| field.duration(TENTH_OF_A_SECOND..=HOUR)))?;
    let error_ratio = keys.error_ratio.read(or_off(Field::ratio))?;
    let in_flight = keys.in_flight.read(or_off(|field| field.count(1..=1_000_000)))?;
    let window = keys.window.read(|field| field.duration(TENTH_OF_A_SECOND..=HOUR))?;
    Ok(Trigger {
        rate: rate.unwrap_or(default.rate),
        bandwidth: bandwidth.unwrap_or(monitor.uplink.map(|uplink| uplink / 5 * 4)),
        latency: latency.unwrap_or(default.latency),
        error_ratio: error_ratio.unwrap_or(default.error_ratio),
        in_flight: in_flight.unwrap_or(default.in_flight),
        window: window.unwrap_or(default.window),
    })
}

fn release(keys: &ReleaseKeys, trigger: Trigger) -> Result<ReturnToDirect> {
    let default = ReturnToDirect::default_for(trigger);
    let rate = keys.rate.read(|field| match field.rate(MIN_RATE..=MAX_RATE)? {
        rate if rate <= trigger.rate => Ok(rate),
        rate => Err(field.diagnostic(
            format!("{rate} is above trigger.rate, so the site would be released into a crowd"),
            format!("Write at most {}, or leave it out for {}.", trigger.rate, default.rate),
        )),
    })?;
    let after = keys.after.read(|field| field.duration(TENTH_OF_A_SECOND..=DAY))?;
    Ok(ReturnToDirect { rate: rate.unwrap_or(default.rate), after: after.unwrap_or(default.after) })
}

fn push(keys: &PushKeys) -> Result<PushSettings> {
    let rate = keys.rate.read(|field| field.rate(0.0..=MAX_RATE))?;
    let objects = keys.objects.read(|field| field.count(0..=1000))?;
    let default = PushSettings::default();
    Ok(PushSettings {
        rate: rate.unwrap_or(default.rate),
        objects: objects.unwrap_or(default.objects),
    })
}
