//! The `overlay` section: how proxies search for copies, place them, and share their work.

use std::time::Duration;

use floodway_overlay::placement::DemandThresholds;
use floodway_overlay::roster::{HandoverPolicy, HandoverSettings, SearchScope};

use super::keys::{Key, section};
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

section!(OverlayKeys at "overlay": search, handover, replication, demand);
section!(SearchKeys at "overlay.search": fanout, hops);
section!(HandoverKeys at "overlay.handover": policy, light, heavy);
section!(DemandKeys at "overlay.demand": upper, lower, window);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Overlay {
    pub(crate) search: SearchScope,
    pub(crate) handover: HandoverSettings,
    /// `None` under `owner` replication.
    pub(crate) demand: Option<DemandThresholds>,
}

const POLICIES: [(&str, HandoverPolicy); 5] = [
    ("off", HandoverPolicy::Off),
    ("random", HandoverPolicy::Random),
    ("sender", HandoverPolicy::Sender),
    ("receiver", HandoverPolicy::Receiver),
    ("adaptive", HandoverPolicy::Adaptive),
];

pub(crate) fn search(overlay: &OverlayKeys) -> Result<SearchScope> {
    let (search, default) = (SearchKeys::of(&overlay.search.or_empty())?, SearchScope::default());
    let fanout = |field: &Field| {
        if field.is_word("all") {
            return Ok(usize::MAX);
        }
        field
            .count(1..=1000)
            .map_err(|diagnostic| diagnostic.with_alternative("Or write `all`, to flood."))
    };
    Ok(SearchScope {
        fanout: search.fanout.read(fanout)?.unwrap_or(default.fanout),
        hops: search.hops.read(|field| field.count(0..=8))?.unwrap_or(default.hops),
    })
}

pub(crate) fn handover(overlay: &OverlayKeys) -> Result<HandoverSettings> {
    let (keys, default) =
        (HandoverKeys::of(&overlay.handover.or_empty())?, HandoverSettings::default());
    let policy = keys.policy.read(|field| field.keyword("a policy", &POLICIES))?;
    let threshold = |key: &Key| key.read(|field| field.count(1..=10_000));
    let settings = HandoverSettings {
        policy: policy.unwrap_or(default.policy),
        light: threshold(&keys.light)?.unwrap_or(default.light),
        heavy: threshold(&keys.heavy)?.unwrap_or(default.heavy),
    };
    match keys.light.get().or(keys.heavy.get()) {
        Some(field) if settings.light > settings.heavy => {
            let problem =
                format!("`light` ({}) is above `heavy` ({})", settings.light, settings.heavy);
            Err(field.diagnostic(problem, "Set both, with `light` no higher than `heavy`."))
        }
        _ => Ok(settings),
    }
}

/// Returns `None` under `owner` replication.
pub(crate) fn demand(overlay: &OverlayKeys) -> Result<Option<DemandThresholds>> {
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
    let (keys, default) =
        (DemandKeys::of(&overlay.demand.or_empty())?, DemandThresholds::default());
    let threshold = |key: &Key| key.read(|field| field.count(1..=1_000_000));
    let upper: u32 = threshold(&keys.upper)?.unwrap_or(default.upper);
    let lower = threshold(&keys.lower)?.unwrap_or(upper.div_ceil(2));
    if let Some(field) = keys.lower.get().filter(|_| lower > upper) {
        let problem = format!("`lower` ({lower}) is above `upper` ({upper})");
        return Err(field.diagnostic(problem, "Set both, with `lower` no higher than `upper`."));
    }
    let spans = Duration::from_secs(1)..=Duration::from_hours(24);
    let window = keys.window.read(|field| field.duration(spans))?.unwrap_or(default.window);
    Ok(Some(DemandThresholds { upper, lower, window }))
}
