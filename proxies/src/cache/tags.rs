//! The tags by which responses are purged: `Cache-Tag` and `Surrogate-Key`.

use std::collections::HashSet;
use std::sync::Arc;

use floodway_http::policy::fields;
use http::HeaderMap;

/// A set of tags, in lower case.
pub(crate) type Tags = Arc<HashSet<Vec<u8>>>;

/// Whether a response names one of `tags`.
pub(crate) fn has_tag(response: &HeaderMap, tags: &Tags) -> bool {
    let lists =
        ["cache-tag", "surrogate-key"].into_iter().flat_map(|name| fields::members(response, name));
    // `Cache-Tag` is separated by commas, and its tags may hold spaces. `Surrogate-Key` uses spaces.
    let mut named = lists.flat_map(|member| member.split(u8::is_ascii_whitespace).chain([member]));
    !tags.is_empty() && named.any(|tag| tags.contains(&tag.to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use floodway_http::policy::fixtures::head;

    use super::*;

    #[test]
    fn a_tag_is_found_whole_in_either_field() {
        let tags = Arc::new([b"sport".to_vec(), b"top news".to_vec()].into());
        for (lines, wanted) in [
            ("Cache-Tag: front,Sport", true),
            ("Cache-Tag: front\nCache-Tag: top news, x", true),
            ("Surrogate-Key: front  sport", true),
            ("Cache-Tag: sports, e-sport", false),
            ("X-Tag: sport", false),
        ] {
            assert_eq!(has_tag(&head(lines), &tags), wanted, "{lines}");
        }
    }
}
