//! The `overlay` section: how proxies search for copies, and share their work.

use floodway_overlay::{Balance, Policy, Scope};

use super::field::{Field, Table};
use super::keys;
use super::mistake::Result;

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
