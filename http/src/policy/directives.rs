//! A response's cache directives: `Cache-Control` (RFC 9111 §5.2.2, RFC 5861) and
//! `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;
use sfv::{BareItem, Dictionary, ListEntry};

use super::fields;

const TARGETED: &str = "cdn-cache-control";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) public: bool,
    pub(crate) private: bool,
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    /// `must-revalidate` or `proxy-revalidate`, which mean the same to a shared cache.
    pub must_revalidate: bool,
    pub(crate) must_understand: bool,
    /// Whether these came from `CDN-Cache-Control`. `Expires` is then ignored too.
    pub(crate) targeted: bool,
}

/// Converts seconds to a duration of at most 2³¹ seconds, as RFC 9111 §1.2.2 allows.
pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count.min(1 << 31))
}

impl Directives {
    pub fn of(response: &HeaderMap) -> Self {
        let mut directives = Self::targeted(response).unwrap_or_else(|| Self::general(response));
        let general = (!directives.targeted).then(|| response.get_all(CACHE_CONTROL));
        for line in general.into_iter().flatten().chain(response.get_all(TARGETED)) {
            misspelt_bans(line.as_bytes()).for_each(|ban| directives.note(ban, None));
        }
        directives
    }

    fn general(response: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in fields::members(response, CACHE_CONTROL) {
            let (name, argument) = fields::cut(member, b'=');
            let argument = argument.unwrap_or_default();
            let unquoted = argument.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
            // RFC 9111 §4.2.1: freshness that cannot be read is best taken as none.
            let count = fields::number(unquoted.unwrap_or(argument)).unwrap_or(0);
            directives.note(&name.trim_ascii().to_ascii_lowercase(), Some(seconds(count)));
        }
        directives
    }

    /// RFC 9213 §2.1: a field that is empty or does not parse counts as absent.
    fn targeted(response: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> = response.get_all(TARGETED).iter().map(|line| line.as_bytes()).collect();
        let dictionary: Dictionary = sfv::Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else { continue };
            let time = match item.bare_item {
                BareItem::Boolean(false) => continue,
                BareItem::Integer(count) => u64::try_from(i64::from(count)).ok().map(seconds),
                _ => None,
            };
            directives.note(name.as_str().as_bytes(), time);
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    /// If a directive is repeated, the first counts. `private` and `no-cache` with a list of fields
    /// apply to the whole response, as §5.2.2.4 and §5.2.2.7 allow.
    fn note(&mut self, name: &[u8], time: Option<Duration>) {
        let first = |slot: &mut Option<Duration>| *slot = slot.or(time);
        match name {
            b"max-age" => first(&mut self.max_age),
            b"s-maxage" => first(&mut self.s_maxage),
            b"stale-while-revalidate" => first(&mut self.stale_while_revalidate),
            b"stale-if-error" => first(&mut self.stale_if_error),
            b"public" => self.public = true,
            b"private" => self.private = true,
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache = true,
            b"must-revalidate" | b"proxy-revalidate" => self.must_revalidate = true,
            b"must-understand" => self.must_understand = true,
            _ => {}
        }
    }
}

/// Finds `private`, `no-store` and `no-cache` even in a field with bad syntax. A site that writes
/// `private; max-age=0` has left out a comma, but still means `private`. To obey such a ban is
/// never wrong, since no cache has to store a response.
fn misspelt_bans(line: &[u8]) -> impl Iterator<Item = &'static [u8]> {
    let words = fields::loose_words(line).map(|word| fields::cut(word, b'='));
    // `?0` is the targeted field's "false".
    words.filter(|&(_, argument)| argument != Some(b"?0")).filter_map(|(name, _)| {
        [&b"private"[..], b"no-store", b"no-cache"]
            .into_iter()
            .find(|ban| ban.eq_ignore_ascii_case(name))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    fn max_age(lines: &str) -> Option<u64> {
        Directives::of(&head(lines)).max_age.map(|time| time.as_secs())
    }

    #[test]
    fn max_age_is_read_as_servers_write_it() {
        for (value, wanted) in [
            ("max-age=60", Some(60)),
            ("Public,MAX-AGE=060", Some(60)),
            ("max-age=\"60\"", Some(60)),
            ("max-age=60, max-age=5", Some(60)),
            ("note=\"max-age=60, private\"", None),
            ("max-age=-5", Some(0)),
            ("max-age=soon", Some(0)),
            ("max-age", Some(0)),
            ("max-age=31536000000000", Some(1 << 31)),
        ] {
            assert_eq!(max_age(&format!("Cache-Control: {value}")), wanted, "{value}");
        }
    }

    #[test]
    fn a_directive_that_names_fields_holds_for_the_whole_response() {
        let directives = Directives::of(&head("Cache-Control: private=\"a, b\", no-cache=c"));
        assert!(directives.private && directives.no_cache);
    }

    #[test]
    fn a_valid_targeted_field_replaces_the_general_one() {
        for (targeted, wanted) in [
            ("max-age=600", Some(600)),
            ("must-revalidate", None),
            ("max-age=\"600\"", None),
            ("max-age=600, &", Some(5)),
            ("", Some(5)),
        ] {
            let lines = format!("Cache-Control: max-age=5\nCDN-Cache-Control: {targeted}");
            assert_eq!(max_age(&lines), wanted, "{targeted}");
        }
        let both = head("Cache-Control: no-store\nCDN-Cache-Control: max-age=9, private=?0");
        assert!(!Directives::of(&both).no_store && !Directives::of(&both).private);
    }

    #[test]
    fn a_ban_on_sharing_holds_without_its_comma() {
        let of = |value: &str| Directives::of(&head(&format!("Cache-Control: {value}")));
        assert!(of("Private; max-age=0").private && of("max-age=0;private").private);
        assert!(of("no-cache no-store").no_store && of("no-cache no-store").no_cache);
        assert!(!of("note=\"not private at all\"").private);
    }

    #[test]
    fn a_ban_on_sharing_holds_after_quotes_and_in_a_field_that_is_broken() {
        for line in [
            r#"Cache-Control: max-age="5"; private"#,
            r#"Cache-Control: note="unclosed, private"#,
            r#"Cache-Control: a="unclosed, private, b="c""#,
            r#"Cache-Control: max-age=5; private="Set-Cookie""#,
            "CDN-Cache-Control: Private",
            "CDN-Cache-Control: max-age=5;private",
            "CDN-Cache-Control: private=(a b)",
            "CDN-Cache-Control: private, max-age=5,",
        ] {
            assert!(Directives::of(&head(line)).private, "{line}");
        }
    }
}
