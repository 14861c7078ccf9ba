//! Makes others' text fit to show: short, on one line, and without a webhook's token.

use std::collections::BTreeSet;

use url::{Position, Url, form_urlencoded};

/// A word of this length is not part of a longer one by chance.
const DISTINCTIVE: usize = 8;

/// With at most `limit` characters before an ellipsis, and none that a terminal would act on.
pub(super) fn one_line(text: &str, limit: usize) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let line = Vec::from_iter(words.filter(|word| !word.is_empty())).join(" ");
    match line.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line,
    }
}

/// Any word of the URL's path or query may be its token, and servers repeat them: in errors, and
/// ntfy in every answer. Words are compared, so that it does not matter how the rest was encoded.
pub(super) fn without_token(text: &str, url: &Url) -> String {
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let decoded = form_urlencoded::parse(target.as_bytes()).map(|(a, b)| format!("{a} {b} "));
    let both = format!("{target} {}", decoded.collect::<String>());
    let secrets = BTreeSet::from_iter(both.split(is_separator).filter(|word| !word.is_empty()));
    let holds = |whole: &str, part: &str| part.len() >= DISTINCTIVE && whole.contains(part);
    let is_secret = |word: &str| {
        secrets.iter().any(|&secret| word == secret || holds(word, secret) || holds(secret, word))
    };
    let pieces = text.split_inclusive(is_separator).flat_map(|piece| {
        let (word, separator) = piece.split_at(piece.trim_end_matches(is_separator).len());
        [if is_secret(word) { "…" } else { word }, separator]
    });
    pieces.collect()
}

fn is_separator(c: char) -> bool {
    !c.is_alphanumeric() && !"-_".contains(c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_hidden_however_it_comes_back() {
        let url =
            "https://chat.test/hooks/ab?token=s3cret-Value_1%3Dsecond%2Bpart".parse().unwrap();
        for (answer, shown) in [
            ("Cannot POST /hooks/ab", "Cannot POST /…/…"),
            (r#"{"topic":"ab","about":"chat.test"}"#, r#"{"topic":"…","about":"chat.test"}"#),
            ("bad s3cret-Value_1=second+part", "bad …=…+…"),
            ("bad s3cret-Value_1%3Dsecond%2Bpart", "bad …%…%…"),
            ("next=%3Ftoken%3Ds3cret-Value_1", "next=%3Ftoken%…"),
            ("starts with s3cret-Val...", "starts with …..."),
            ("invalid_token: Invalid Webhook Token", "invalid_token: Invalid Webhook Token"),
        ] {
            assert_eq!(without_token(answer, &url), shown);
        }
    }

    #[test]
    fn a_line_is_cut_between_characters_and_has_no_controls() {
        assert_eq!(one_line(" a\r\n\x1b[2Jb\u{2028}c ", 20), "a [2Jb c");
        assert_eq!([3, 2].map(|limit| one_line("ééé", limit)), ["ééé", "éé…"]);
    }
}
