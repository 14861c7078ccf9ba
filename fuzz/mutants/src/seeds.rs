//! Reads `fuzz/seeds/<target>.txt`, which keeps a target's dictionary and seeds as text.
//!
//! The file starts with the dictionary's words, separated by white space. Each line that starts
//! with `== ` then names a seed, which ends at the line break before the next such line. In words
//! and seeds, `«0d0a»` stands for bytes in hexadecimal. In a seed there may be white space between
//! the digits.

use std::fs;

pub struct Seeds {
    pub words: Vec<Vec<u8>>,
    pub inputs: Vec<Vec<u8>>,
}

impl Seeds {
    pub fn of(target: &str) -> Self {
        let path = format!("{}/../seeds/{target}.txt", env!("CARGO_MANIFEST_DIR"));
        Self::parse(&fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}")))
    }

    fn parse(text: &str) -> Self {
        let mut sections = text.strip_suffix('\n').unwrap_or(text).split("\n== ");
        let words = sections.next().unwrap_or_default().split_ascii_whitespace().map(bytes);
        let inputs = sections.map(|named| bytes(named.split_once('\n').unwrap_or_default().1));
        Self { words: words.collect(), inputs: inputs.collect() }
    }
}

fn bytes(text: &str) -> Vec<u8> {
    let pieces = text.split(['«', '»']).zip([false, true].into_iter().cycle());
    pieces.flat_map(|(piece, is_hex)| if is_hex { from_hex(piece) } else { piece.into() }).collect()
}

fn from_hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_ascii_whitespace().collect();
    let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    let bytes: Option<_> = (0..digits.len()).step_by(2).map(byte).collect();
    bytes.unwrap_or_else(|| panic!("«{text}» is not pairs of hexadecimal digits"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_come_first_and_each_seed_follows_its_name() {
        let seeds = Seeds::parse("a «00»b\nc\n\n== one\nx«0d\n 0a»y\nz\n== none\n== last\n«ff»\n");
        assert_eq!(seeds.words, [&b"a"[..], b"\0b", b"c"]);
        assert_eq!(seeds.inputs, [&b"x\r\ny\nz"[..], b"", b"\xff"]);
    }
}
