//! Decides which home makes which missing shard. Homes that see the same state agree without
//! messages.

/// Returns the shard that the home at `position` should make. `held` has each home's shard, in
/// order.
///
/// A put gives each home the shard whose number is its position, so a home makes that shard if it
/// can. It then cannot be making the shard of an unreachable home, unless the layout has changed
/// since the put. If two homes do end up with the same shard, the later one makes another.
pub(super) fn shard_to_rebuild(held: &[Option<u8>], shards: u8, position: usize) -> Option<u8> {
    let is_lacking =
        |position: usize| held[position].is_none() || held[..position].contains(&held[position]);
    let is_missing = |shard: usize| !held.contains(&Some(shard as u8));
    let makes_its_own =
        |position: usize| position < held.len() && is_lacking(position) && is_missing(position);
    if makes_its_own(position) {
        return Some(position as u8);
    }
    let homes = (0..held.len()).filter(|&it| is_lacking(it) && !makes_its_own(it));
    let missing = (0..shards).filter(|&it| is_missing(it.into()) && !makes_its_own(it.into()));
    homes.zip(missing).find(|&(home, _)| home == position).map(|(_, shard)| shard)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn whatever_four_homes_hold_they_end_with_a_different_shard_each_and_lose_none() {
        for (shards, case) in
            [4_u8, 5].into_iter().flat_map(|n| (0..625).map(move |case| (n, case)))
        {
            let held =
                [1, 5, 25, 125].map(|unit| Some((case / unit % 5) as u8).filter(|&it| it < 4));
            let after = (0..4).map(|position| {
                shard_to_rebuild(&held, shards, position).or(held[position]).unwrap()
            });
            let after = BTreeSet::from_iter(after);
            assert_eq!(after.len(), 4, "{held:?}");
            assert!(held.iter().flatten().all(|shard| after.contains(shard)), "{held:?}");
        }
    }

    #[test]
    fn a_home_leaves_a_silent_homes_shard_to_that_one() {
        assert_eq!(shard_to_rebuild(&[None, Some(1), None, Some(3)], 4, 2), Some(2));
    }
}
