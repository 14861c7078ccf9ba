//! A block as it is stored and sent: its shard's number, its bytes, and a hash.
//!
//! The hash also covers the write's id and the stripe's number. So it detects a damaged block, and
//! also an intact block that belongs somewhere else.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::write_id::WriteId;

/// The number of bytes in each block, except the last block of a shard.
pub(crate) const BLOCK_SIZE: usize = 256 << 10;
const HASH_LENGTH: usize = blake3::OUT_LEN;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Block(pub(crate) Bytes);

impl Block {
    pub(crate) fn new(id: WriteId, stripe: u64, shard: u8, bytes: &[u8]) -> Self {
        let mut stored = Vec::with_capacity(Self::stored_length(bytes.len()));
        stored.push(shard);
        stored.extend_from_slice(bytes);
        stored.extend_from_slice(hash(id, stripe, &stored).as_bytes());
        Self(stored.into())
    }

    /// Returns the shard's number and the bytes, if the block is intact and of this write and
    /// stripe.
    pub(crate) fn open(&self, id: WriteId, stripe: u64) -> Option<(u8, Bytes)> {
        let (hashed, stated) = self.0.split_last_chunk::<HASH_LENGTH>()?;
        let (&shard, bytes) = hashed.split_first()?;
        (hash(id, stripe, hashed) == *stated).then(|| (shard, self.0.slice_ref(bytes)))
    }

    pub(crate) const fn stored_length(bytes: usize) -> usize {
        1 + bytes + HASH_LENGTH
    }

    /// Returns the offset of a stripe's block in a shard's file.
    pub(crate) fn offset(stripe: u64) -> u64 {
        stripe.saturating_mul(Self::stored_length(BLOCK_SIZE) as u64)
    }
}

fn hash(id: WriteId, stripe: u64, bytes: &[u8]) -> blake3::Hash {
    let mut key = [0; 32];
    key[..16].copy_from_slice(&id.0.to_be_bytes());
    key[24..].copy_from_slice(&stripe.to_be_bytes());
    blake3::keyed_hash(&key, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_opens_only_whole_and_in_its_own_place() {
        let block = Block::new(WriteId(7), 3, 2, b"flood");
        assert_eq!(block.open(WriteId(7), 3), Some((2, "flood".into())));
        assert_eq!([block.open(WriteId(8), 3), block.open(WriteId(7), 4)], [None, None]);
        for position in 0..block.0.len() {
            let mut rotten = block.0.to_vec();
            rotten[position] ^= 1;
            assert_eq!(Block(rotten.into()).open(WriteId(7), 3), None);
            assert_eq!(Block(block.0.slice(..position)).open(WriteId(7), 3), None);
        }
    }
}
