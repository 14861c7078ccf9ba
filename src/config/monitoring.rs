//! A site's `monitor`, and the `trigger`, `release` and `push` that it acts on.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::{Monitoring, NodeId, Push, Release, Role, Trigger};

use super::field::{Field, Table};
use super::mistake::Result;
use super::quantity::{DAY, HOUR, MOMENT};
use super::{Node, keys, node};

/// Above zero, or a site would divert for one visitor and never be released.
const LOWEST_RATE: f64 = 0.001;
const HIGHEST_RATE: f64 = 1e9;

pub(super) fn read(site: &Table, nodes: &BTreeMap<NodeId, Node>) -> Result<Option<Monitoring>> {
    let Some(monitor) = site.get("monitor") else {
        return match ["trigger", "release", "push"].into_iter().find_map(|key| site.get(key)) {
            None => Ok(None),
            Some(field) => Err(field.mistake(
                "this has no effect, since a site with no monitor is always diverted",
                "Add `monitor: {node: NAME}` to the site, or remove this key.",
            )),
        };
    };
    let node = monitor_node(monitor, nodes)?;
    let trigger = trigger(&site.table("trigger", &keys::TRIGGER)?)?;
    let release = release(&site.table("release", &keys::RELEASE)?, trigger)?;
    let push = push(&site.table("push", &keys::PUSH)?)?;
    Ok(Some(Monitoring { node, trigger, release, push }))
}

fn monitor_node(monitor: &Field, nodes: &BTreeMap<NodeId, Node>) -> Result<NodeId> {
    if let Some(name) = monitor.scalar() {
        return Err(monitor.is_not("keys and values", format!("Write `{{node: {name}}}`.")));
    }
    let field = monitor.table(&keys::MONITOR)?.require("node", "NAME")?;
    let name = field.name("node")?;
    if !node::find(nodes, &name, &field)?.has(Role::Monitor) {
        let fix = format!("Add `monitor` to `nodes.{name}.roles`.");
        return Err(field.mistake(format!("`{name}` does not have the monitor role"), fix));
    }
    Ok(name)
}

fn trigger(table: &Table) -> Result<Trigger> {
    let rate = table.read("rate", |field| field.rate(LOWEST_RATE..=HIGHEST_RATE))?;
    let window = table.read("window", |field| field.duration(MOMENT..=HOUR))?;
    Ok(Trigger { rate: rate.unwrap_or(100.0), window: window.unwrap_or(Duration::from_secs(5)) })
}

fn release(table: &Table, trigger: Trigger) -> Result<Release> {
    let default_rate = trigger.rate / 4.0;
    let rate = table.read("rate", |field| match field.rate(LOWEST_RATE..=HIGHEST_RATE)? {
        rate if rate <= trigger.rate => Ok(rate),
        rate => Err(field.mistake(
            format!("{rate} is above trigger.rate, so the site would be released into a crowd"),
            format!("Write at most {}, or leave it out for {default_rate}.", trigger.rate),
        )),
    })?;
    let after = table.read("after", |field| field.duration(MOMENT..=DAY))?;
    Ok(Release {
        rate: rate.unwrap_or(default_rate),
        after: after.unwrap_or(Duration::from_mins(5)),
    })
}

fn push(table: &Table) -> Result<Push> {
    let rate = table.read("rate", |field| field.rate(0.0..=HIGHEST_RATE))?;
    let objects = table.read("objects", |field| field.count(0..=1000))?;
    Ok(Push { rate: rate.unwrap_or(1.0), objects: objects.unwrap_or(100) })
}
