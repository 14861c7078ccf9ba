//! The `overlay` section: how proxies search for copies, place them, and share their work.

use std::time::Duration;

use floodway_overlay::{Balance, Policy, Scope, Thresholds};

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::keys;

const POLICIES: [(&str, Policy); 5] = [
    ("off", Policy::Off),
    ("random", Policy::Random),
    ("sender", Policy::Sender),
    ("receiver", Policy::Receiver),
    ("adaptive", Policy::Adaptive),
];

pub(super) fn search(overlay: &Table) -> Result<Scope> {
    let (search, default) = (overlay.table("search", &keys::SEARCH)?, Scope::default());
    let fanout = |field: &Field| {
        if field.is_word("all") {
            return Ok(usize::MAX);
        }
        field.count(1..=1000).map_err(|mistake| mistake.or_else("Or write `all`, to flood."))
    };
    Ok(Scope {
        fanout: search.read("fanout", fanout)?.unwrap_or(default.fanout),
        hops: search.read("hops", |field| field.count(0..=8))?.unwrap_or(default.hops),
    })
}

pub(super) fn handover(overlay: &Table) -> Result<Balance> {
    let (table, default) = (overlay.table("handover", &keys::HANDOVER)?, Balance::default());
    let policy = table.read("policy", |field| field.keyword("a policy", &POLICIES))?;
    let threshold = |key| table.read(key, |field| field.count(1..=10_000));
    let balance = Balance {
        policy: policy.unwrap_or(default.policy),
        light: threshold("light")?.unwrap_or(default.light),
        heavy: threshold("heavy")?.unwrap_or(default.heavy),
    };
    match table.get("light").or(table.get("heavy")) {
        Some(field) if balance.light > balance.heavy => {
            let problem =
                format!("`light` ({}) is above `heavy` ({})", balance.light, balance.heavy);
            Err(field.mistake(problem, "Set both, with `light` no higher than `heavy`."))
        }
        _ => Ok(balance),
    }
}

/// `None` under `owner` replication.
pub(super) fn demand(overlay: &Table) -> Result<Option<Thresholds>> {
    let modes = [("owner", false), ("demand", true)];
    if overlay.read("replication", |field| field.keyword("a kind of replication", &modes))?
        != Some(true)
    {
        let fix = "Add `replication: demand` beside it, or remove it.";
        return overlay.read("demand", |field| {
            Err(field.mistake("`owner` replication counts no demand", fix))
        });
    }
    if let Some(field) = overlay.get("search") {
        let fix = "Remove it, or set `replication: owner`.";
        return Err(field.mistake("`demand` replication makes no search", fix));
    }
    let (table, default) = (overlay.table("demand", &keys::DEMAND)?, Thresholds::default());
    let threshold = |key| table.read(key, |field| field.count(1..=1_000_000));
    let upper: u32 = threshold("upper")?.unwrap_or(default.upper);
    let lower = threshold("lower")?.unwrap_or(upper.div_ceil(2));
    if let Some(field) = table.get("lower").filter(|_| lower > upper) {
        let problem = format!("`lower` ({lower}) is above `upper` ({upper})");
        return Err(field.mistake(problem, "Set both, with `lower` no higher than `upper`."));
    }
    let spans = Duration::from_secs(1)..=Duration::from_hours(24);
    let window = table.read("window", |field| field.duration(spans))?.unwrap_or(default.window);
    Ok(Some(Thresholds { upper, lower, window }))
}
