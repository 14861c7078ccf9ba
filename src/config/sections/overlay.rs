//! The `overlay` section: how proxies search for copies, place them, and share their work.

use std::time::Duration;

use floodway_overlay::{Balance, Policy, Scope, Thresholds};

use super::keys::{Key, section};
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

section!(OverlayKeys at "overlay": search, handover, replication, demand);
section!(SearchKeys at "overlay.search": fanout, hops);
section!(HandoverKeys at "overlay.handover": policy, light, heavy);
section!(DemandKeys at "overlay.demand": upper, lower, window);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Overlay {
    pub(crate) search: Scope,
    pub(crate) handover: Balance,
    /// `None` under `owner` replication.
    pub(crate) demand: Option<Thresholds>,
}

const POLICIES: [(&str, Policy); 5] = [
    ("off", Policy::Off),
    ("random", Policy::Random),
    ("sender", Policy::Sender),
    ("receiver", Policy::Receiver),
    ("adaptive", Policy::Adaptive),
];

pub(crate) fn search(overlay: &OverlayKeys) -> Result<Scope> {
    let (search, default) = (SearchKeys::of(&overlay.search.or_empty())?, Scope::default());
    let fanout = |field: &Field| {
        if field.is_word("all") {
            return Ok(usize::MAX);
        }
        field
            .count(1..=1000)
            .map_err(|diagnostic| diagnostic.with_alternative("Or write `all`, to flood."))
    };
    Ok(Scope {
        fanout: search.fanout.read(fanout)?.unwrap_or(default.fanout),
        hops: search.hops.read(|field| field.count(0..=8))?.unwrap_or(default.hops),
    })
}

pub(crate) fn handover(overlay: &OverlayKeys) -> Result<Balance> {
    let (keys, default) = (HandoverKeys::of(&overlay.handover.or_empty())?, Balance::default());
    let policy = keys.policy.read(|field| field.keyword("a policy", &POLICIES))?;
    let threshold = |key: &Key| key.read(|field| field.count(1..=10_000));
    let balance = Balance {
        policy: policy.unwrap_or(default.policy),
        light: threshold(&keys.light)?.unwrap_or(default.light),
        heavy: threshold(&keys.heavy)?.unwrap_or(default.heavy),
    };
    match keys.light.get().or(keys.heavy.get()) {
        Some(field) if balance.light > balance.heavy => {
            let problem =
                format!("`light` ({}) is above `heavy` ({})", balance.light, balance.heavy);
            Err(field.diagnostic(problem, "Set both, with `light` no higher than `heavy`."))
        }
        _ => Ok(balance),
    }
}

/// Returns `None` under `owner` replication.
pub(crate) fn demand(overlay: &OverlayKeys) -> Result<Option<Thresholds>> {
    let modes = [("owner", false), ("demand", true)];
    if overlay.replication.read(|field| field.keyword("a kind of replication", &modes))?
        != Some(true)
    {
        let fix = "Add `replication: demand` beside it, or remove it.";
        return overlay
            .demand
            .read(|field| Err(field.diagnostic("`owner` replication counts no demand", fix)));
    }
    if let Some(field) = overlay.search.get() {
        let fix = "Remove it, or set `replication: owner`.";
        return Err(field.diagnostic("`demand` replication makes no search", fix));
    }
    let (keys, default) = (DemandKeys::of(&overlay.demand.or_empty())?, Thresholds::default());
    let threshold = |key: &Key| key.read(|field| field.count(1..=1_000_000));
    let upper: u32 = threshold(&keys.upper)?.unwrap_or(default.upper);
    let lower = threshold(&keys.lower)?.unwrap_or(upper.div_ceil(2));
    if let Some(field) = keys.lower.get().filter(|_| lower > upper) {
        let problem = format!("`lower` ({lower}) is above `upper` ({upper})");
        return Err(field.diagnostic(problem, "Set both, with `lower` no higher than `upper`."));
    }
    let spans = Duration::from_secs(1)..=Duration::from_hours(24);
    let window = keys.window.read(|field| field.duration(spans))?.unwrap_or(default.window);
    Ok(Some(Thresholds { upper, lower, window }))
}
