//! A site's `monitor`, and the `trigger`, `release` and `push` that it acts on.

use std::collections::BTreeMap;
use std::path::PathBuf;

use floodway_overlay::{Monitoring, NodeId, Push, Release, Role, Trigger};
use http::uri::PathAndQuery;

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::quantity::{DAY, HOUR, MOMENT};
use super::{Node, keys, node};

/// Above zero, or a site would divert for one visitor and never be released.
const LOWEST_RATE: f64 = 0.001;
const HIGHEST_RATE: f64 = 1e9;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Monitor {
    /// Names a node that has the monitor role.
    pub(crate) rules: Monitoring,
    /// With a log it only watches. Without one it is the site's shield.
    pub(crate) access_log: Option<PathBuf>,
    /// A path, perhaps with a query.
    pub(crate) probe: String,
}

pub(super) fn read(site: &Table, nodes: &BTreeMap<NodeId, Node>) -> Result<Option<Monitor>> {
    let Some(monitor) = site.get("monitor") else {
        return match ["trigger", "release", "push"].into_iter().find_map(|key| site.get(key)) {
            None => Ok(None),
            Some(field) => Err(field.mistake(
                "this has no effect, since a site with no monitor is always diverted",
                "Add `monitor: {node: NAME}` to the site, or remove this key.",
            )),
        };
    };
    if let Some(name) = monitor.scalar() {
        return Err(monitor.is_not("keys and values", format!("Write `{{node: {name}}}`.")));
    }
    let monitor = monitor.table(&keys::MONITOR)?;
    let node = monitor_node(&monitor.require("node", "NAME")?, nodes)?;
    let trigger = trigger(&site.table("trigger", &keys::TRIGGER)?, node)?;
    let release = release(&site.table("release", &keys::RELEASE)?, trigger)?;
    let push = push(&site.table("push", &keys::PUSH)?)?;
    Ok(Some(Monitor {
        rules: Monitoring { node: node.name.clone(), trigger, release, push },
        access_log: monitor.read("access_log", Field::path)?,
        probe: monitor.read("probe", probe)?.unwrap_or_else(|| "/".into()),
    }))
}

fn monitor_node<'a>(field: &Field, nodes: &'a BTreeMap<NodeId, Node>) -> Result<&'a Node> {
    let name = field.name("node")?;
    let node = node::find(nodes, &name, field)?;
    if !node.has(Role::Monitor) {
        let fix = format!("Add `monitor` to `nodes.{name}.roles`.");
        return Err(field.mistake(format!("`{name}` does not have the monitor role"), fix));
    }
    Ok(node)
}

fn probe(field: &Field) -> Result<String> {
    let text = field.text("a path", "/health")?;
    if !text.starts_with('/') {
        return Err(
            field.is_not("a path", "Start it with `/`. It is asked of the site's `origin`.")
        );
    }
    let target = text.parse::<PathAndQuery>().ok().filter(|_| text.is_ascii());
    let fix = "Write a space as `%20`, and so on, as a browser would.";
    Ok(target.ok_or_else(|| field.mistake("a request cannot hold this path", fix))?.to_string())
}

fn trigger(table: &Table, monitor: &Node) -> Result<Trigger> {
    let default = Trigger::default();
    let rate = table.read("rate", |field| field.rate(LOWEST_RATE..=HIGHEST_RATE))?;
    let bandwidth = table.read("bandwidth", or_off(Field::speed))?;
    let latency = table.read("latency", or_off(|field| field.duration(MOMENT..=HOUR)))?;
    let error_ratio = table.read("error_ratio", or_off(Field::ratio))?;
    let in_flight = table.read("in_flight", or_off(|field| field.count(1..=1_000_000)))?;
    let window = table.read("window", |field| field.duration(MOMENT..=HOUR))?;
    Ok(Trigger {
        rate: rate.unwrap_or(default.rate),
        bandwidth: bandwidth.unwrap_or(monitor.uplink.map(|uplink| uplink / 5 * 4)),
        latency: latency.unwrap_or(default.latency),
        error_ratio: error_ratio.unwrap_or(default.error_ratio),
        in_flight: in_flight.unwrap_or(default.in_flight),
        window: window.unwrap_or(default.window),
    })
}

pub(super) fn or_off<'a, T>(
    read: impl FnOnce(&Field<'a>) -> Result<T>,
) -> impl FnOnce(&Field<'a>) -> Result<Option<T>> {
    |field| {
        if field.is_word("off") || field.is_word("false") {
            return Ok(None);
        }
        read(field).map(Some).map_err(|mistake| mistake.or_else("Or write `off`."))
    }
}

fn release(table: &Table, trigger: Trigger) -> Result<Release> {
    let default = Release::default_for(trigger);
    let rate = table.read("rate", |field| match field.rate(LOWEST_RATE..=HIGHEST_RATE)? {
        rate if rate <= trigger.rate => Ok(rate),
        rate => Err(field.mistake(
            format!("{rate} is above trigger.rate, so the site would be released into a crowd"),
            format!("Write at most {}, or leave it out for {}.", trigger.rate, default.rate),
        )),
    })?;
    let after = table.read("after", |field| field.duration(MOMENT..=DAY))?;
    Ok(Release { rate: rate.unwrap_or(default.rate), after: after.unwrap_or(default.after) })
}

fn push(table: &Table) -> Result<Push> {
    let rate = table.read("rate", |field| field.rate(0.0..=HIGHEST_RATE))?;
    let objects = table.read("objects", |field| field.count(0..=1000))?;
    let default = Push::default();
    Ok(Push { rate: rate.unwrap_or(default.rate), objects: objects.unwrap_or(default.objects) })
}
