//! One spelling for a URL's percent-escapes (RFC 3986 §6.2.2).

use std::borrow::Cow;
use std::collections::BTreeSet;

use percent_encoding::percent_encode_byte;

/// Browsers, applications and HTTP libraries disagree on which of these to escape.
const OFTEN_ESCAPED: &str = "!\"$'()*,:;<>@[\\]^`{|}";

/// Writes escapes in upper case, decodes those of unreserved characters, and escapes what is not
/// ASCII as a browser would (RFC 3987 §3.1). Reserved characters stay as they are: `%2F` is not `/`.
pub fn normalize_escapes(target: &str) -> Cow<'_, str> {
    if target.is_ascii() && !target.contains('%') {
        return target.into();
    }
    let mut normal = String::with_capacity(target.len());
    for piece in target.split_inclusive(['/', '?', '&']) {
        let start = normal.len();
        // After a stray `%`, a decoded digit could complete an escape that the visitor never wrote.
        if push_normalized(&mut normal, piece.as_bytes()).is_none() {
            normal.replace_range(start.., piece);
        }
    }
    normal.into()
}

/// Returns the spellings under which visitors are likely to have asked for a URL that is to be
/// purged.
///
/// They include the normalized one, because a node of version 0.1 does not normalize for itself.
pub fn likely_spellings(target: &str) -> BTreeSet<String> {
    let normalized = normalize_escapes(target).into_owned();
    let (mut escaped, mut plain) = (normalized.clone(), normalized.clone());
    for character in OFTEN_ESCAPED.chars() {
        let escape = percent_encode_byte(character as u8);
        escaped = escaped.replace(character, escape);
        plain = plain.replace(escape, character.encode_utf8(&mut [0]));
    }
    [target.into(), normalized, escaped, plain].into()
}

fn push_normalized(normal: &mut String, mut rest: &[u8]) -> Option<()> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    loop {
        let (byte, is_plain);
        (byte, is_plain, rest) = match rest {
            [] => return Some(()),
            [b'%', high, low, rest @ ..] => {
                let byte = (digit(high)? * 16 + digit(low)?) as u8;
                (byte, byte.is_ascii_alphanumeric() || b"-._~".contains(&byte), rest)
            }
            [b'%', ..] => return None,
            [byte, rest @ ..] => (*byte, byte.is_ascii(), rest),
        };
        if is_plain { normal.push(byte.into()) } else { normal.push_str(percent_encode_byte(byte)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_that_mean_the_same_become_one_and_no_others_do() {
        for (target, wanted) in [
            ("/%d0%bd?q=%d0%Bd", "/%D0%BD?q=%D0%BD"),
            ("/н?q=н", "/%D0%BD?q=%D0%BD"),
            ("/%7eann/%41%2d%5f%2e", "/~ann/A-_."),
            ("/a%2fb%3f%25%20+%2b?c=%26%3d", "/a%2Fb%3F%25%20+%2B?c=%26%3D"),
            ("/%2561", "/%2561"),
            ("/%%36%31/%d0?a=100%&b=%d0", "/%%36%31/%D0?a=100%&b=%D0"),
        ] {
            assert_eq!(normalize_escapes(target), wanted);
            assert_eq!(normalize_escapes(wanted), wanted);
        }
    }

    #[test]
    fn a_purge_covers_the_characters_that_only_some_clients_escape() {
        let spellings = |target| Vec::from_iter(likely_spellings(target)).join(" ");
        assert_eq!(spellings("/a%2Fb?c=%26"), "/a%2Fb?c=%26");
        assert_eq!(spellings("/a|b"), "/a%7Cb /a|b");
        assert_eq!(spellings("/%2a(%d0)"), "/%2A%28%D0%29 /%2A(%D0) /%2a(%d0) /*(%D0)");
    }
}
