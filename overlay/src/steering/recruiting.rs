//! Which proxies a region's visitors are sent to: its own, and the nearest others while they need it.
//!
//! Recruits are what makes a region calm, so calm alone cannot be the reason to let them go. They
//! stay until the others could carry the region at well under the rate that strained them.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{NodeId, Region, Role, Roster, Time, View};

/// A team that is still strained gains a recruit this often, which is the default TTL.
const SETTLING: Duration = Duration::from_secs(20);
/// A recruit goes after so long of calm and low demand, which outlasts the default TTL.
const FADED: Duration = Duration::from_secs(30);
/// Or after so long of calm alone, since strain can have other causes than visitors.
const LONG_CALM: Duration = Duration::from_mins(10);
/// Low demand is under this share of the rate at which a proxy was strained.
const MARGIN: f64 = 0.75;

/// The proxies for each region's visitors, in the order of their names. A region that is missing
/// gets any.
pub type ByRegion = BTreeMap<Region, Vec<NodeId>>;

#[derive(Clone, Copy)]
pub(crate) struct Scene<'a> {
    pub roster: &'a Roster,
    pub view: View<'a>,
}

#[derive(Default)]
pub(crate) struct Recruiting(BTreeMap<Region, Levy>);

struct Levy {
    /// The nearest first.
    recruits: Vec<NodeId>,
    /// The requests a second at one of the region's own proxies, when they last needed more help.
    ceiling: f64,
    reinforced: Time,
    calm_since: Time,
    low_since: Time,
}

impl Recruiting {
    pub(crate) fn review(&mut self, now: Time, scene: Scene<'_>) {
        let is_up = |node: &&NodeId| scene.view.membership.is_up(node);
        let live = Vec::from_iter(scene.roster.with(Role::Proxy).filter(is_up).cloned());
        let mut before = std::mem::take(&mut self.0);
        for region in &scene.roster.visitor_regions {
            let own = scene.those_in(region, &live);
            let calm = Levy {
                recruits: Vec::new(),
                ceiling: 0.0,
                reinforced: now,
                calm_since: now,
                low_since: now,
            };
            let mut levy = before.remove(region).unwrap_or(calm);
            levy.recruits.retain(|node| live.contains(node) && !own.contains(node));
            if !own.is_empty() {
                levy.review(now, &own, || scene.nearest_first(region, &live), scene);
                self.0.insert(region.clone(), levy);
            }
        }
    }

    /// `serving` are the proxies that can serve the site.
    pub(crate) fn answers(&self, serving: &[NodeId], scene: Scene<'_>) -> ByRegion {
        let answer = |region: &Region| {
            let mut chosen = scene.those_in(region, serving);
            let recruits = self.0.get(region).map_or(&[][..], |levy| &levy.recruits);
            if chosen.is_empty() {
                chosen = scene.stand_ins(region, serving);
            } else if !recruits.is_empty() || scene.is_short(&chosen) {
                // Others take the places of those that cannot serve this site.
                let size = chosen.len() + recruits.len();
                chosen.extend(recruits.iter().filter(|node| serving.contains(node)).cloned());
                let nearest = scene.nearest_first(region, serving);
                scene.reinforce(&mut chosen, size, nearest);
            }
            chosen.sort();
            (!chosen.is_empty()).then(|| (region.clone(), chosen))
        };
        scene.roster.visitor_regions.iter().filter_map(answer).collect()
    }

    pub(crate) fn has_recruits(&self, region: &Region) -> bool {
        self.0.get(region).is_some_and(|levy| !levy.recruits.is_empty())
    }
}

impl Levy {
    fn review(
        &mut self,
        now: Time,
        own: &[NodeId],
        nearest: impl FnOnce() -> Vec<NodeId>,
        scene: Scene<'_>,
    ) {
        let rate = own.iter().map(|node| scene.rate(node)).sum::<f64>() / own.len() as f64;
        let mut team = [own, &self.recruits].concat();
        let size = team.len();
        let is_strained = team.iter().any(|node| scene.view.reports.is_strained(node));
        let wants_more = is_strained && size > own.len() && now - self.reinforced >= SETTLING;
        if wants_more || scene.is_short(&team) {
            scene.reinforce(&mut team, size + usize::from(wants_more), nearest());
        }
        if team.len() > size {
            (self.recruits, self.ceiling, self.reinforced) = (team.split_off(own.len()), rate, now);
        }
        if is_strained {
            (self.calm_since, self.low_since) = (now, now);
        }
        // DNS spreads the region's visitors evenly, so this is each one's rate with so many helpers.
        let would_do = |helpers: usize| {
            rate * size as f64 / (own.len() + helpers) as f64 <= MARGIN * self.ceiling
        };
        match (0..self.recruits.len()).find(|&helpers| would_do(helpers)) {
            Some(helpers) if now - self.low_since >= FADED => {
                self.recruits.truncate(helpers);
                self.low_since = now;
            }
            Some(_) => {}
            None if now - self.calm_since >= LONG_CALM => {
                self.recruits.pop();
                self.calm_since = now;
            }
            None => self.low_since = now,
        }
    }
}

impl Scene<'_> {
    fn is_in(self, region: &Region, node: &NodeId) -> bool {
        self.roster.regions.get(node) == Some(region)
    }

    fn those_in(self, region: &Region, nodes: &[NodeId]) -> Vec<NodeId> {
        nodes.iter().filter(|node| self.is_in(region, node)).cloned().collect()
    }

    fn rate(self, node: &NodeId) -> f64 {
        self.roster.sites.keys().map(|site| self.view.reports.rate(node, site)).sum()
    }

    /// By the last known places of the region's nodes, which may all be down.
    fn nearest_first(self, region: &Region, nodes: &[NodeId]) -> Vec<NodeId> {
        let place = |node: &NodeId| self.view.membership.coordinate(node);
        let members = self.roster.nodes.keys().filter(|node| self.is_in(region, node));
        let anchors = Vec::from_iter(members.filter_map(place));
        let mut nodes = nodes.to_vec();
        // By steps, or the trembling of coordinates would keep changing the answer.
        nodes.sort_by_cached_key(|node| {
            let distances = anchors.iter().filter_map(|anchor| Some(anchor.distance(place(node)?)));
            distances.min().map_or(u32::MAX, crate::placement::nearness::step)
        });
        nodes
    }

    /// For a region with no proxy left: as many as it had, and two at least. None if nothing says
    /// where the region is.
    fn stand_ins(self, region: &Region, serving: &[NodeId]) -> Vec<NodeId> {
        let is_placed =
            |node| self.is_in(region, node) && self.view.membership.coordinate(node).is_some();
        if !self.roster.nodes.keys().any(is_placed) {
            return Vec::new();
        }
        let had = self.roster.with(Role::Proxy).filter(|node| self.is_in(region, node)).count();
        let mut team = self.nearest_first(region, serving);
        let others = team.split_off(had.max(2).min(team.len()));
        self.reinforce(&mut team, 0, others);
        team
    }

    /// Where half or more are fit, DNS relieves the strained ones among themselves.
    fn is_short(self, team: &[NodeId]) -> bool {
        2 * team.iter().filter(|node| self.view.reports.is_strained(node)).count() > team.len()
    }

    /// Adds calm nodes until the team is short no more, and has `size`.
    fn reinforce(self, team: &mut Vec<NodeId>, size: usize, nearest_first: Vec<NodeId>) {
        for node in nearest_first {
            if (team.len() < size || self.is_short(team))
                && !team.contains(&node)
                && !self.view.reports.is_strained(&node)
            {
                team.push(node);
            }
        }
    }
}
