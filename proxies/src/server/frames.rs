//! Follows the HTTP/2 frames that a node writes, to tell responses from answers to pings.

/// RFC 9113 §4.1: three bytes of length, one of type, and five that do not matter here.
const HEAD: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

#[derive(Default)]
pub(super) struct Frames {
    head: [u8; HEAD],
    /// How much of the next head has been written.
    filled: usize,
    /// What is left of the payload of the frame in `head`.
    left: usize,
}

impl Frames {
    /// Takes the next bytes written to the connection, and returns how many belong to responses.
    pub(super) fn count(&mut self, mut bytes: &[u8]) -> usize {
        let mut counted = 0;
        while !bytes.is_empty() {
            let wanted = if self.left > 0 { self.left } else { HEAD - self.filled };
            let part;
            (part, bytes) = bytes.split_at(wanted.min(bytes.len()));
            if self.left > 0 {
                self.left -= part.len();
                counted += if matches!(self.head[3], DATA | HEADERS) { part.len() } else { 0 };
            } else {
                self.head[self.filled..][..part.len()].copy_from_slice(part);
                self.filled = (self.filled + part.len()) % HEAD;
                if self.filled == 0 {
                    let [high, middle, low, ..] = self.head;
                    self.left = u32::from_be_bytes([0, high, middle, low]) as usize;
                }
            }
        }
        counted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_heads_and_bodies_count_however_the_writes_are_split() {
        let (settings, ping) = (4, 6);
        let frame = |(kind, length): (u8, u32)| {
            [&length.to_be_bytes()[1..], &[kind, 0, 0, 0, 0, 1], &vec![0; length as usize]].concat()
        };
        let frames =
            [(settings, 0), (HEADERS, 40), (ping, 8), (DATA, 70_000), (DATA, 0), (ping, 8)];
        let wire = frames.map(frame).concat();
        for size in [1, 5, 9, 4096, wire.len()] {
            let mut frames = Frames::default();
            assert_eq!(wire.chunks(size).map(|bytes| frames.count(bytes)).sum::<usize>(), 70_040);
        }
    }
}
