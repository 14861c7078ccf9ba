//! Divides the adaptive limit among the nodes that ask the origin, when there is no shield.
//!
//! Permits go where requests wait, and to the first three ranks before the others. So the ranks
//! hold for the pool as a whole. If there are fewer permits than busy nodes, the nodes take turns.

use std::collections::BTreeMap;

use crate::names::NodeId;
use crate::protocol::admission::OriginReading;

/// The weights of [`OriginReading::demand`], as in the scheduler.
const WEIGHTS: [f64; 2] = [9.0, 1.0];

/// For each node, the permits that it is owed from earlier periods.
#[derive(Default)]
pub(super) struct Parts(BTreeMap<NodeId, f64>);

struct Claim<'a> {
    node: &'a NodeId,
    weight: f64,
    credit: f64,
    wanted: u32,
    part: u32,
}

impl Parts {
    pub(super) fn divide<'a>(
        &mut self,
        limit: u32,
        readings: impl Iterator<Item = (&'a NodeId, &'a OriginReading)> + Clone,
    ) -> BTreeMap<NodeId, u32> {
        let readings = readings.filter(|(_, reading)| reading.share > 0);
        let totals = [0, 1].map(|group| {
            readings.clone().map(|(_, reading)| f64::from(reading.demand[group])).sum::<f64>()
        });
        let mut claims = Vec::from_iter(readings.map(|(node, reading)| {
            let weight =
                |it: usize| WEIGHTS[it] * f64::from(reading.demand[it]) / totals[it].max(1.0);
            let wanted = reading.demand[0].saturating_add(reading.demand[1]).min(reading.share);
            let credit = self.0.get(node).copied().unwrap_or(0.0);
            Claim { node, weight: weight(0) + weight(1), credit, wanted, part: 0 }
        }));
        let mut spare = limit;
        while spare > 0 && give_one(&mut claims) {
            spare -= 1;
        }
        self.0 = claims.iter().map(|claim| (claim.node.clone(), claim.credit)).collect();
        // A node with no demand keeps one permit, so that its next visitor need not wait for this.
        let each = spare.div_ceil(claims.len().max(1) as u32);
        let part = |claim: &Claim| (claim.part + each).max(u32::from(claim.wanted == 0));
        claims.iter().map(|claim| (claim.node.clone(), part(claim))).collect()
    }
}

/// One step of smooth weighted round robin. Returns false if no node wants more.
fn give_one(claims: &mut [Claim]) -> bool {
    let mut wanting = Vec::from_iter(claims.iter_mut().filter(|claim| claim.part < claim.wanted));
    let total: f64 = wanting.iter().map(|claim| claim.weight).sum();
    wanting.iter_mut().for_each(|claim| claim.credit += claim.weight / total);
    let next = wanting.into_iter().max_by(|a, b| a.credit.total_cmp(&b.credit));
    next.map(|claim| (claim.credit, claim.part) = (claim.credit - 1.0, claim.part + 1)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each node's mean part over a hundred periods, in hundredths.
    fn divided<const N: usize>(limit: u32, demands: [[u32; 2]; N]) -> Vec<u32> {
        let readings = Vec::from_iter(demands.into_iter().enumerate().map(|(index, demand)| {
            let reading = OriginReading { share: 16, demand, ..OriginReading::default() };
            (format!("n{index}").parse().unwrap(), reading)
        }));
        let (mut parts, mut sums) = (Parts::default(), vec![0; N]);
        for _ in 0..100 {
            let now = parts.divide(limit, readings.iter().map(|(node, reading)| (node, reading)));
            sums.iter_mut().zip(now.values()).for_each(|(sum, part)| *sum += part);
        }
        sums
    }

    #[test]
    fn a_crawler_at_one_node_gets_a_tenth_beside_the_visitors_at_another() {
        assert_eq!(divided(6, [[20, 0], [0, 900]]), [540, 60]);
    }

    #[test]
    fn one_busy_node_gets_the_whole_limit_and_many_take_turns() {
        assert_eq!(divided(6, [[0, 50], [0, 0]]), [600, 100]);
        assert_eq!(divided(2, [[5, 0]; 4]), [50; 4]);
    }
}
