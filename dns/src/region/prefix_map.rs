//! Longest-prefix matching, which also tells how large a block around an address has the same
//! match.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

/// For each family, sorted ranges that do not overlap, each as its first address and its value.
/// IPv4 addresses are in the highest bits, so that prefix lengths work alike in both families.
pub(crate) struct PrefixMap<T>([Vec<(u128, Option<T>)>; 2]);

impl<T: Copy + PartialEq> PrefixMap<T> {
    pub(crate) fn new(networks: impl Iterator<Item = (IpNet, T)> + Clone) -> Self {
        Self([false, true].map(|is_v6| {
            let of_family =
                networks.clone().filter(|(network, _)| network.addr().is_ipv6() == is_v6);
            let values: HashMap<_, _> = of_family
                .map(|(it, value)| ((bits(it.network()), it.prefix_len()), value))
                .collect();
            let edges = values.keys().flat_map(|&(first, prefix)| {
                [Some(first), (first | host_mask(prefix)).checked_add(1)].into_iter().flatten()
            });
            let prefixes = BTreeSet::from_iter(values.keys().map(|&(_, prefix)| prefix));
            let value = |address: u128| {
                prefixes
                    .iter()
                    .rev()
                    .find_map(|&it| values.get(&(address & !host_mask(it), it)))
                    .copied()
            };
            let edges = BTreeSet::from_iter(edges.chain([0]));
            let mut ranges = Vec::from_iter(edges.into_iter().map(|edge| (edge, value(edge))));
            ranges.dedup_by_key(|(_, value)| *value);
            ranges
        }))
    }

    /// Returns the value for `address`, and the shortest prefix whose addresses all have that
    /// value.
    pub(crate) fn find(&self, address: IpAddr) -> (Option<T>, u8) {
        let (ranges, address) = (&self.0[usize::from(address.is_ipv6())], bits(address));
        let index = ranges.partition_point(|(first, _)| *first <= address) - 1;
        let (first, value) = ranges[index];
        let outside = [first.checked_sub(1), ranges.get(index + 1).map(|(next, _)| *next)];
        let apart =
            outside.into_iter().flatten().map(|it| (it ^ address).leading_zeros() as u8 + 1);
        (value, apart.max().unwrap_or(0))
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Returns a mask of the bits beyond a prefix.
fn host_mask(prefix: u8) -> u128 {
    u128::MAX.checked_shr(prefix.into()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// With prefixes of up to eight bits, only 256 addresses differ, so the test can try them all.
    #[test]
    fn a_prefix_is_the_shortest_that_has_one_answer_throughout() {
        let address = |first: u8| IpAddr::from(Ipv4Addr::new(first, 0, 0, 0));
        for seed in 0..100 {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let mut network =
                || IpNet::new(address(rng.random()), rng.random_range(0..=8)).unwrap().trunc();
            let listed = BTreeSet::from_iter((0..seed % 10).map(|_| network()));
            let listed = Vec::from_iter(listed.into_iter().zip([0, 1, 2].into_iter().cycle()));
            let truth = Vec::from_iter((0..=255).map(|first| {
                let holding =
                    listed.iter().filter(|(network, _)| network.contains(&address(first)));
                holding.max_by_key(|(network, _)| network.prefix_len()).map(|(_, value)| *value)
            }));
            let networks = PrefixMap::new(listed.iter().copied());
            for (first, value) in truth.iter().enumerate() {
                let block =
                    |prefix: u8| truth.chunks(256 >> prefix).nth(first >> (8 - prefix)).unwrap();
                let shortest = (0..=8).find(|&prefix| block(prefix).iter().all(|it| it == value));
                assert_eq!(
                    networks.find(address(first as u8)),
                    (*value, shortest.unwrap()),
                    "{listed:?}"
                );
            }
        }
    }
}
