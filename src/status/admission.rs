//! How a site's origin is being spent: its present limit, its waiting room, and who has its time.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::admission::AdmissionStatus;
use floodway_overlay::names::SiteName;
use serde::{Deserialize, Serialize};

use crate::config::show_duration;

/// For the whole pool.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Admission {
    /// The requests that the origin may have at once now, and `origin_limit.in_flight`.
    pub(crate) limit: u32,
    ceiling: u32,
    pub(crate) room_open: bool,
    pub(crate) waiting: u32,
    /// Of a visitor who comes now. Null while there is a line and nobody is being let in.
    pub(crate) wait_seconds: Option<u64>,
    admissions_per_minute: f64,
    /// Shares of the origin's recent time. They are measured only while it is short of capacity.
    ranks: BTreeMap<String, f64>,
    addresses: BTreeMap<String, f64>,
}

impl Admission {
    pub(super) fn new(status: AdmissionStatus, ceiling: u32) -> Self {
        let ranks = status.usage_by_rank.into_iter().filter(|&(_, share)| share > 0.0);
        let addresses = status.usage_by_address.into_iter();
        Self {
            limit: status.limit.unwrap_or(ceiling),
            ceiling,
            room_open: status.is_room_open,
            waiting: status.waiting,
            wait_seconds: status.wait.map(|wait| wait.as_secs()),
            admissions_per_minute: status.admissions_per_minute.round(),
            ranks: ranks.map(|(rank, share)| (rank.as_str().into(), share)).collect(),
            addresses: addresses.map(|(from, share)| (from.to_string(), share)).collect(),
        }
    }

    /// Nothing in calm times.
    pub(super) fn sentences(&self, site: &SiteName) -> impl Iterator<Item = String> {
        let Self { limit, ceiling, .. } = self;
        let room = self.room_open.then(|| format!("The waiting room of {site} {}.", self.line()));
        let limit = (limit < ceiling).then(|| {
            let requests = if *limit == 1 { "request" } else { "requests" };
            format!("The origin of {site} gets {limit} {requests} at once, of at most {ceiling}.")
        });
        let ranks = shares(&self.ranks, rank_name).map(|ranks| {
            let addresses = shares(&self.addresses, |address| address);
            let addresses = addresses.map(|it| format!(" The heaviest addresses: {it}."));
            format!("The origin of {site} works for: {ranks}.{}", addresses.unwrap_or_default())
        });
        [room, limit, ranks].into_iter().flatten()
    }

    fn line(&self) -> String {
        let Self { waiting, admissions_per_minute, .. } = self;
        match self.wait_seconds {
            _ if *waiting == 0 => "is open, with nobody in line".into(),
            None => format!("has {waiting} in line, and nobody is being let in"),
            Some(seconds) => {
                let rounded = if seconds < 120 { seconds.max(1) } else { seconds / 60 * 60 };
                let wait = show_duration(&Duration::from_secs(rounded));
                format!(
                    "has {waiting} in line, a wait of {wait}, and {admissions_per_minute} \
                     admissions a minute"
                )
            }
        }
    }
}

fn rank_name(rank: &str) -> &str {
    match rank {
        "popular" => "popular pages",
        "pass" => "admitted visitors",
        "other" => "others",
        "idle" => "warming and low priority",
        rank => rank,
    }
}

/// The largest first.
fn shares(shares: &BTreeMap<String, f64>, name: fn(&str) -> &str) -> Option<String> {
    let mut shares = Vec::from_iter(shares.iter().filter(|&(_, &share)| share >= 0.005));
    shares.sort_by(|a, b| b.1.total_cmp(a.1));
    let shares = shares.iter().map(|&(key, share)| format!("{} {:.0}%", name(key), 100.0 * share));
    Some(Vec::from_iter(shares).join(", ")).filter(|text| !text.is_empty())
}
