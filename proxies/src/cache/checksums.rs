//! A body's checksums. Each block has its own, so that a range can be checked without the rest.

use super::spool::BLOCK;

#[derive(Default)]
pub(super) struct Checksums {
    pub blocks: Vec<u32>,
    pub length: u64,
}

impl Checksums {
    pub(super) fn of<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut checksums = Self::default();
        pieces.into_iter().for_each(|piece| checksums.append(piece));
        checksums
    }

    pub(super) fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let filled = (self.length % BLOCK as u64) as usize;
            let (piece, rest) = bytes.split_at(bytes.len().min(BLOCK - filled));
            let so_far = self.blocks.pop_if(|_| filled > 0).unwrap_or(0);
            let mut sum = crc32fast::Hasher::new_with_initial(so_far);
            sum.update(piece);
            self.blocks.push(sum.finalize());
            (self.length, bytes) = (self.length + piece.len() as u64, rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksums_do_not_depend_on_how_the_bytes_arrive() {
        let bytes = Vec::from_iter((0..2 * BLOCK + 7).map(|n| (n % 251) as u8));
        let wanted = Vec::from_iter(bytes.chunks(BLOCK).map(crc32fast::hash));
        for size in [1000, BLOCK, BLOCK + 1, bytes.len()] {
            assert_eq!(Checksums::of(bytes.chunks(size)).blocks, wanted, "in pieces of {size}");
        }
    }
}
