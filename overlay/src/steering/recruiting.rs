//! Which proxies a region's visitors are sent to: the region's own, plus recruits from the nearest
//! other proxies while they are overloaded.
//!
//! A region calms down because of its recruits, so they cannot leave as soon as it is calm. They
//! stay until the rest could serve the region at well under the rate that overloaded it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::SteeringView;
use crate::event::ProxiesByRegion;
use crate::names::{NodeId, Region};
use crate::placement::distance_band;
use crate::roster::Role;
use crate::time::Time;

/// A region that is still overloaded gains a recruit this often. It is the default TTL.
const RECRUIT_INTERVAL: Duration = Duration::from_secs(20);
/// Recruits leave after this long with no overload and low demand. It is longer than the default
/// TTL.
const LOW_DEMAND_TIME: Duration = Duration::from_secs(30);
/// One recruit also leaves after this long with no overload, whatever the demand, since visitors
/// are not the only cause of overload.
const CALM_TIME: Duration = Duration::from_mins(10);
/// Demand is low when it is under this share of the rate at which a proxy was overloaded.
const LOW_DEMAND_SHARE: f64 = 0.75;

#[derive(Default)]
pub(super) struct Recruiting(BTreeMap<Region, RegionState>);

struct RegionState {
    /// The nearest first.
    recruits: Vec<NodeId>,
    /// The mean requests a second of the region's own proxies, when the last recruit was added.
    overload_rate: f64,
    last_recruited: Time,
    calm_since: Time,
    low_since: Time,
}

impl Recruiting {
    pub(super) fn update(&mut self, now: Time, view: SteeringView<'_>) {
        let is_up = |node: &&NodeId| view.membership.is_up(node);
        let live = Vec::from_iter(view.roster.with(Role::Proxy).filter(is_up).cloned());
        let mut before = std::mem::take(&mut self.0);
        for region in &view.roster.visitor_regions {
            let own = view.nodes_in(region, &live);
            let calm = RegionState {
                recruits: Vec::new(),
                overload_rate: 0.0,
                last_recruited: now,
                calm_since: now,
                low_since: now,
            };
            let mut state = before.remove(region).unwrap_or(calm);
            state.recruits.retain(|node| live.contains(node) && !own.contains(node));
            if !own.is_empty() {
                state.update(now, &own, || view.nearest_first(region, &live), view);
                self.0.insert(region.clone(), state);
            }
        }
    }

    /// `serving` are the proxies that can serve the site.
    pub(super) fn answers(&self, serving: &[NodeId], view: SteeringView<'_>) -> ProxiesByRegion {
        let answer = |region: &Region| {
            let mut chosen = view.nodes_in(region, serving);
            let recruits = self.0.get(region).map_or(&[][..], |state| &state.recruits);
            if chosen.is_empty() {
                chosen = view.substitutes(region, serving);
            } else if !recruits.is_empty() || view.is_mostly_overloaded(&chosen) {
                // Other proxies replace any recruits that cannot serve this site.
                let size = chosen.len() + recruits.len();
                chosen.extend(recruits.iter().filter(|node| serving.contains(node)).cloned());
                let nearest = view.nearest_first(region, serving);
                view.add_recruits(&mut chosen, size, nearest);
            }
            chosen.sort();
            (!chosen.is_empty()).then(|| (region.clone(), chosen))
        };
        view.roster.visitor_regions.iter().filter_map(answer).collect()
    }

    pub(super) fn has_recruits(&self, region: &Region) -> bool {
        self.0.get(region).is_some_and(|state| !state.recruits.is_empty())
    }
}

impl RegionState {
    fn update(
        &mut self,
        now: Time,
        own: &[NodeId],
        nearest: impl FnOnce() -> Vec<NodeId>,
        view: SteeringView<'_>,
    ) {
        let rate = own.iter().map(|node| view.reports.total_rate(node, view.roster)).sum::<f64>()
            / own.len() as f64;
        let mut group = [own, &self.recruits].concat();
        let size = group.len();
        let is_overloaded = group.iter().any(|node| view.reports.is_overloaded(node));
        let wants_more =
            is_overloaded && size > own.len() && now - self.last_recruited >= RECRUIT_INTERVAL;
        if wants_more || view.is_mostly_overloaded(&group) {
            view.add_recruits(&mut group, size + usize::from(wants_more), nearest());
        }
        if group.len() > size {
            (self.recruits, self.overload_rate, self.last_recruited) =
                (group.split_off(own.len()), rate, now);
        }
        if is_overloaded {
            (self.calm_since, self.low_since) = (now, now);
        }
        // DNS spreads the region's visitors evenly, so the left side is each proxy's rate with that
        // many recruits.
        let is_enough = |recruits: usize| {
            rate * size as f64 / (own.len() + recruits) as f64
                <= LOW_DEMAND_SHARE * self.overload_rate
        };
        match (0..self.recruits.len()).find(|&recruits| is_enough(recruits)) {
            Some(recruits) if now - self.low_since >= LOW_DEMAND_TIME => {
                self.recruits.truncate(recruits);
                self.low_since = now;
            }
            Some(_) => {}
            None if now - self.calm_since >= CALM_TIME => {
                self.recruits.pop();
                self.calm_since = now;
            }
            None => self.low_since = now,
        }
    }
}

impl SteeringView<'_> {
    fn is_in(self, region: &Region, node: &NodeId) -> bool {
        self.roster.regions.get(node) == Some(region)
    }

    fn nodes_in(self, region: &Region, nodes: &[NodeId]) -> Vec<NodeId> {
        nodes.iter().filter(|node| self.is_in(region, node)).cloned().collect()
    }

    /// Sorts `nodes` by their distance from the region's nodes. Those may all be down, so this uses
    /// their last known coordinates.
    fn nearest_first(self, region: &Region, nodes: &[NodeId]) -> Vec<NodeId> {
        let coordinate = |node: &NodeId| self.membership.coordinates().of(node);
        let members = self.roster.nodes.keys().filter(|node| self.is_in(region, node));
        let anchors = Vec::from_iter(members.filter_map(coordinate));
        let mut nodes = nodes.to_vec();
        // Sort by band, or small changes in the coordinates would keep changing the answer.
        nodes.sort_by_cached_key(|node| {
            let distances =
                anchors.iter().filter_map(|anchor| Some(anchor.distance(coordinate(node)?)));
            distances.min().map_or(u32::MAX, distance_band)
        });
        nodes
    }

    /// The proxies for a region that has none left: as many as it had, and at least two. Returns
    /// none if no node of the region has a coordinate.
    fn substitutes(self, region: &Region, serving: &[NodeId]) -> Vec<NodeId> {
        let has_coordinate =
            |node| self.is_in(region, node) && self.membership.coordinates().of(node).is_some();
        if !self.roster.nodes.keys().any(has_coordinate) {
            return Vec::new();
        }
        let had = self.roster.with(Role::Proxy).filter(|node| self.is_in(region, node)).count();
        let mut group = self.nearest_first(region, serving);
        let others = group.split_off(had.max(2).min(group.len()));
        self.add_recruits(&mut group, 0, others);
        group
    }

    /// If at most half are overloaded, DNS leaves those out, and the region needs no recruits.
    fn is_mostly_overloaded(self, group: &[NodeId]) -> bool {
        2 * group.iter().filter(|node| self.reports.is_overloaded(node)).count() > group.len()
    }

    /// Adds nodes that are not overloaded, until `group` has `size` nodes and is no longer mostly
    /// overloaded.
    fn add_recruits(self, group: &mut Vec<NodeId>, size: usize, nearest_first: Vec<NodeId>) {
        for node in nearest_first {
            if (group.len() < size || self.is_mostly_overloaded(group))
                && !group.contains(&node)
                && !self.reports.is_overloaded(&node)
            {
                group.push(node);
            }
        }
    }
}
