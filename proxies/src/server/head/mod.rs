//! Follows an HTTP/1 request head as its bytes arrive, for two things that hyper does not tell.
//!
//! One is that a head has begun, which starts its clock. The other is that it has both
//! `Content-Length` and `Transfer-Encoding`. hyper lets the second win and closes the connection
//! afterwards, which is safe, but RFC 9112 §6.3 says that such a request ought to be an error.

#[cfg(test)]
mod check;

const LENGTH: &[u8] = b"content-length:";

#[derive(Default)]
pub(super) struct Head {
    stage: Stage,
    /// The position in the present line.
    column: usize,
    /// The present line is known not to be `Content-Length`.
    is_other_field: bool,
    has_length: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    /// Not HTTP/1, or past the head's end.
    #[default]
    Unwatched,
    Expected,
    Begun,
    GivenUp,
}

impl Head {
    pub(super) fn expect_one(&mut self) {
        *self = Self { stage: Stage::Expected, ..Self::default() };
    }

    pub(super) fn has_begun(&self) -> bool {
        self.stage == Stage::Begun
    }

    pub(super) fn give_up(&mut self) {
        self.stage = Stage::GivenUp;
    }

    pub(super) fn is_given_up(&self) -> bool {
        self.stage == Stage::GivenUp
    }

    /// Returns whether the head that hyper has just parsed had a length, and expects the next head.
    pub(super) fn take_has_length(&mut self) -> bool {
        let has_length = self.has_length;
        self.expect_one();
        has_length
    }

    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        while let Some(&byte) = bytes.split_off_first() {
            match (self.stage, byte) {
                (Stage::Unwatched | Stage::GivenUp, _) => return,
                (Stage::Expected, b'\n') | (_, b'\r') => {}
                (_, b'\n') if self.column == 0 => self.stage = Stage::Unwatched,
                (_, b'\n') => (self.column, self.is_other_field) = (0, false),
                _ if self.is_other_field => {
                    bytes = &bytes[memchr::memchr(b'\n', bytes).unwrap_or(bytes.len())..];
                }
                _ => {
                    self.stage = Stage::Begun;
                    self.is_other_field =
                        LENGTH.get(self.column) != Some(&byte.to_ascii_lowercase());
                    self.column += 1;
                    self.has_length |= !self.is_other_field && self.column == LENGTH.len();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_is_seen_in_the_head_alone_however_it_is_split() {
        for (text, has_length) in [
            ("\r\nPOST / HTTP/1.1\r\nCONTENT-length: 4\r\n\r\n", true),
            ("POST / HTTP/1.1\nA: b\ncontent-length:4\n\n", true),
            ("POST / HTTP/1.1\r\nX-Content-Length: 4\r\nContent-Lengthy: 4\r\n\r\n", false),
            ("POST / HTTP/1.1\r\nA: b\r\n\r\nContent-Length: 4\r\n", false),
        ] {
            for size in [1, 7, 999] {
                let mut head = Head::default();
                head.expect_one();
                text.as_bytes().chunks(size).for_each(|bytes| head.read(bytes));
                assert!(!head.has_begun());
                assert_eq!(head.take_has_length(), has_length, "{text:?}");
            }
        }
    }
}
