//! Reed-Solomon coding of one stripe, and the sizes and quorums that follow from it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::{BLOCK_SIZE, Block};

/// Blocks are padded to a multiple of this. Only then does the codec promise the same parity in all
/// its versions.
const BLOCK_ALIGNMENT: usize = 64;

/// The numbers of data and parity shards. Any `data` shards are enough to read the value, and the
/// first `data` hold its bytes unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)")]
pub struct Coding(u8, u8);

impl Coding {
    /// The most data shards, and also the most parity shards.
    pub const MAX: u8 = 32;

    /// Returns `None` unless both numbers are from 1 to [`Self::MAX`].
    pub fn new(data: u8, parity: u8) -> Option<Self> {
        [data, parity].iter().all(|n| (1..=Self::MAX).contains(n)).then_some(Self(data, parity))
    }

    pub fn data(self) -> usize {
        self.0.into()
    }

    pub fn parity(self) -> usize {
        self.1.into()
    }

    pub fn shards(self) -> usize {
        self.data() + self.parity()
    }

    /// Returns how many homes a put needs: enough for one spare shard, and no fewer than a delete.
    pub fn put_quorum(self) -> usize {
        self.delete_quorum().max(self.data() + 1)
    }

    /// Returns how many homes a delete needs, so that any `data` homes include one of them.
    pub(crate) fn delete_quorum(self) -> usize {
        self.parity() + 1
    }

    /// Returns how many bytes of a value are in each stripe except the last.
    pub(crate) fn stripe_length(self) -> usize {
        self.data() * BLOCK_SIZE
    }

    /// Returns the number of stripes. An empty value has one, so that its shards are like any
    /// others.
    pub(crate) fn stripes(self, length: u64) -> u64 {
        length.div_ceil(self.stripe_length() as u64).max(1)
    }

    /// Returns the length of each shard's file, for a value of this length.
    pub(crate) fn shard_length(self, length: u64) -> u64 {
        let whole = self.stripes(length) - 1;
        let rest = (length - whole * self.stripe_length() as u64) as usize;
        Block::offset(whole) + Block::stored_length(self.block_length(rest)) as u64
    }

    fn block_length(self, stripe: usize) -> usize {
        stripe.div_ceil(self.data()).max(1).next_multiple_of(BLOCK_ALIGNMENT)
    }

    /// Returns one block for each shard, in the order of the shards.
    pub(crate) fn encode(self, mut stripe: Vec<u8>) -> Vec<Bytes> {
        let length = self.block_length(stripe.len());
        stripe.resize(length * self.data(), 0);
        let parity = reed_solomon_simd::encode(self.data(), self.parity(), stripe.chunks(length))
            .expect("the counts and the length are ones that the codec takes");
        let stripe = Bytes::from(stripe);
        let data = stripe.chunks(length).map(|block| stripe.slice_ref(block));
        data.chain(parity.into_iter().map(Bytes::from)).collect()
    }

    /// Returns the stripe with its padding. `None` if the blocks are too few, or do not match.
    pub(crate) fn decode(self, blocks: &BTreeMap<u8, Bytes>) -> Option<Vec<u8>> {
        let data = blocks.range(..self.0).map(|(&shard, block)| (usize::from(shard), block));
        let parity = blocks.range(self.0..).map(|(&shard, it)| (usize::from(shard - self.0), it));
        let restored = match data.clone().count() == self.data() {
            true => BTreeMap::new(),
            false => reed_solomon_simd::decode(self.data(), self.parity(), data, parity).ok()?,
        };
        let block = |shard: u8| match blocks.get(&shard) {
            Some(block) => Some(&block[..]),
            None => restored.get(&shard.into()).map(Vec::as_slice),
        };
        Some((0..self.0).map(block).collect::<Option<Vec<_>>>()?.concat())
    }
}

impl Default for Coding {
    fn default() -> Self {
        Self(4, 2)
    }
}

impl TryFrom<(u8, u8)> for Coding {
    type Error = &'static str;

    fn try_from((data, parity): (u8, u8)) -> Result<Self, Self::Error> {
        Self::new(data, parity).ok_or("no such coding")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(length: usize) -> Vec<u8> {
        (0..length).map(|n| (n * 7 + n / 251) as u8).collect()
    }

    #[test]
    fn any_data_blocks_make_the_stripe_and_fewer_do_not() {
        for (coding, length) in [(Coding(4, 2), 1001), (Coding(1, 2), 1), (Coding(2, 3), 0)] {
            let blocks = coding.encode(bytes(length));
            for chosen in 0..1_u32 << coding.shards() {
                let some = (0..).zip(blocks.clone()).filter(|(shard, _)| chosen >> shard & 1 == 1);
                let decoded = coding.decode(&some.collect()).map(|it| it[..length].to_vec());
                let is_enough = chosen.count_ones() as usize >= coding.data();
                assert_eq!(decoded, is_enough.then(|| bytes(length)), "{coding:?} {chosen:b}");
            }
        }
    }

    #[test]
    fn the_widest_codings_work_from_their_last_blocks() {
        for coding in [Coding(Coding::MAX, 1), Coding(1, Coding::MAX), Coding(32, 32)] {
            let last = (0..).zip(coding.encode(bytes(5000))).skip(coding.parity()).collect();
            assert_eq!(coding.decode(&last).unwrap()[..5000], bytes(5000));
        }
    }

    /// Shards on users' disks have this parity, whatever the codec's next version prefers.
    #[test]
    fn parity_stays_what_it_was() {
        let digest = |coding: Coding| blake3::hash(&coding.encode(bytes(3000)).concat()).to_hex();
        let digests = [Coding(4, 2), Coding(5, 5), Coding(2, 4)].map(digest);
        assert_eq!(
            digests.each_ref().map(|it| &it[..16]),
            ["048262c48ef4a925", "51dd2b005a8aa1fb", "6e3fc9578d9d0900"]
        );
    }
}
