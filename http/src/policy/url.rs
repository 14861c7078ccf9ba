//! URLs in the one spelling that is the cache key.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::fmt;

use http::Uri;
use http::uri::PathAndQuery;

use super::escapes::normalize_escapes;
use super::glob::Glob;
use super::settings::{CacheSettings, IgnoredQuery};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }
}

/// An absolute URL with its host in lower case, and no port or fragment.
///
/// Its escapes are normalized. Otherwise the path stays as the visitor wrote it, since only the
/// origin knows which other spellings mean the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    text: String,
    scheme: Scheme,
    target_at: usize,
    /// Where the `?` is, or else the end.
    query_at: usize,
}

impl Url {
    pub fn new(scheme: Scheme, host: &str, target: &PathAndQuery) -> Self {
        let (mark, query) = target.query().map_or(("", ""), |query| ("?", query));
        let (path, query) = (normalize_escapes(target.path()), normalize_escapes(query));
        Self::of_parts(scheme, host, &path, [mark, &query])
    }

    fn of_parts(scheme: Scheme, host: &str, path: &str, query: [&str; 2]) -> Self {
        let target_at = scheme.as_str().len() + "://".len() + host.len();
        let query_at = target_at + path.len();
        let mut text = String::with_capacity(query_at + query[0].len() + query[1].len());
        text.extend([scheme.as_str(), "://", host, path, query[0], query[1]]);
        Self { text, scheme, target_at, query_at }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let uri: Uri = text.parse().ok()?;
        let scheme = [Scheme::Http, Scheme::Https].into_iter().find(|scheme| {
            uri.scheme_str().is_some_and(|name| name.eq_ignore_ascii_case(scheme.as_str()))
        })?;
        Some(Self::new(scheme, &host_name(uri.host()?), uri.path_and_query()?))
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn host(&self) -> &str {
        &self.text[self.scheme.as_str().len() + "://".len()..self.target_at]
    }

    /// The path and the query.
    pub fn target(&self) -> &str {
        &self.text[self.target_at..]
    }

    pub fn path(&self) -> &str {
        &self.text[self.target_at..self.query_at]
    }

    pub fn with_scheme(&self, scheme: Scheme) -> Self {
        Self::of_parts(scheme, self.host(), self.path(), ["", &self.text[self.query_at..]])
    }

    pub fn query(&self) -> Option<&str> {
        self.text[self.query_at..].strip_prefix('?')
    }

    pub fn matches_any(&self, paths: &[Glob]) -> bool {
        let path = LazyCell::new(|| self.path_as_read());
        paths.iter().any(|glob| glob.matches(&path))
    }

    /// Returns the path as a web server would read it, so that neither `/%63art` nor
    /// `/news/../cart` evades a rule for `/cart`.
    pub fn path_as_read(&self) -> Cow<'_, str> {
        let path = self.path();
        let is_plain = |pair: &[u8]| !matches!(pair, [b'%', _] | [b'/', b'/' | b'.']);
        if path.starts_with('/') && path.as_bytes().windows(2).all(is_plain) {
            return path.into();
        }
        without_dot_segments(&percent_decoded(path), Slashes::Merged).into()
    }

    /// Returns each `name=value` of the query, and then the whole query, without their escapes.
    pub(super) fn query_as_read(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let whole = self.query().filter(|query| query.contains('&'));
        self.query()
            .into_iter()
            .flat_map(|query| query.split('&'))
            .chain(whole)
            .map(percent_decoded)
    }

    /// Leaves out the query parameters that the site ignores.
    pub fn canonical(mut self, settings: &CacheSettings) -> Self {
        let Some(query) = self.query() else { return self };
        let ruled = settings.rule(&self).and_then(|rule| rule.ignore_query.as_ref());
        let kept = match ruled.unwrap_or(&settings.ignore_query) {
            IgnoredQuery::All => String::new(),
            IgnoredQuery::Named(ignored) => {
                let counts = |parameter: &&str| {
                    let name = parameter.split_once('=').map_or(*parameter, |(name, _)| name);
                    !ignored.matches(name)
                };
                query.split('&').filter(counts).collect::<Vec<_>>().join("&")
            }
        };
        self.text.truncate(self.query_at);
        if !kept.is_empty() {
            self.text.extend(["?", &kept]);
        }
        self
    }

    /// Resolves a reference, such as a `Location`, against this URL (RFC 3986 §5.2).
    pub fn resolve(&self, reference: &[u8]) -> Option<Self> {
        let reference = str::from_utf8(reference).ok()?.split('#').next()?;
        let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
        if path.starts_with("//") {
            return Self::parse(&format!("{}:{reference}", self.scheme.as_str()));
        }
        if path.split('/').next()?.contains(':') {
            return Self::parse(reference);
        }
        let path = match path {
            "" if query.is_empty() => return Some(self.clone()),
            "" => self.path().to_owned(),
            _ if path.starts_with('/') => path.to_owned(),
            _ => format!("{}/{path}", self.path().rsplit_once('/')?.0),
        };
        let target = without_dot_segments(&normalize_escapes(&path), Slashes::Kept) + query;
        Some(Self::new(self.scheme, self.host(), &target.parse().ok()?))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The name in a `Host` field: in lower case, with no port or trailing dot.
pub fn host_name(authority: &str) -> Cow<'_, str> {
    let name = split_port(authority).0;
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

/// Splits an authority into its host and the digits of its port, which may be empty.
pub fn split_port(authority: &str) -> (&str, &str) {
    let digits = authority.bytes().rev().take_while(u8::is_ascii_digit).count();
    let (rest, port) = authority.split_at(authority.len() - digits);
    rest.strip_suffix(':').map_or((authority, ""), |name| (name, port))
}

fn percent_decoded(text: &str) -> Cow<'_, str> {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy()
}

#[derive(Clone, Copy, PartialEq)]
enum Slashes {
    Kept,
    Merged,
}

fn without_dot_segments(path: &str, slashes: Slashes) -> String {
    let mut kept = Vec::new();
    let mut segments = path.split('/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        if segment == ".." {
            kept.pop();
        }
        let dropped =
            matches!(segment, "." | "..") || segment.is_empty() && slashes == Slashes::Merged;
        if !dropped {
            kept.push(segment);
        } else if segments.peek().is_none() {
            kept.push("");
        }
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::rules::Rule;

    fn url(target: &str) -> Url {
        Url::parse(&format!("http://example.org{target}")).unwrap()
    }

    fn with_rule(path: &str) -> CacheSettings {
        let (path, ignore_query) = (Some(Glob::new(path)), Some(IgnoredQuery::All));
        let rule = Rule { path, ignore_query, ..Rule::default() };
        CacheSettings { rules: vec![rule], ..CacheSettings::default() }
    }

    #[test]
    fn every_spelling_of_a_host_is_one_url() {
        for text in ["http://example.org", "HTTP://Example.ORG.:8080/", "http://example.org/#top"] {
            assert_eq!(Url::parse(text).unwrap().as_str(), "http://example.org/", "{text}");
        }
        assert_eq!(Url::parse("ftp://example.org/"), None);
        assert_eq!(
            url("/a?b").with_scheme(Scheme::Https),
            Url::parse("https://example.org/a?b").unwrap()
        );
    }

    #[test]
    fn ignored_parameters_leave_the_key_and_the_others_keep_their_order() {
        for (target, wanted) in [
            ("/p?b=2&utm_source=x&a=1", "/p?b=2&a=1"),
            ("/p?fbclid=1&gclid", "/p"),
            ("/p?q=utm_source", "/p?q=utm_source"),
            ("/p?utm_id=1;admin=1", "/p"),
            ("/p?", "/p"),
            ("/img/a.png?v=3", "/img/a.png"),
        ] {
            assert_eq!(url(target).canonical(&with_rule("/img/*")).target(), wanted);
        }
    }

    #[test]
    fn a_reference_is_resolved_against_the_url() {
        for (reference, wanted) in [
            ("", "http://example.org/a/b?c"),
            ("#top", "http://example.org/a/b?c"),
            ("?d", "http://example.org/a/b?d"),
            ("e", "http://example.org/a/e"),
            (".", "http://example.org/a/"),
            ("%2e%2E/%d0", "http://example.org/%D0"),
            ("../../e//f?g:h", "http://example.org/e//f?g:h"),
            ("/e", "http://example.org/e"),
            ("//other.org/e", "http://other.org/e"),
            ("https://example.org", "https://example.org/"),
        ] {
            assert_eq!(url("/a/b?c").resolve(reference.as_bytes()).unwrap().as_str(), wanted);
        }
        assert_eq!(url("/").resolve(b"mailto:a@example.org"), None);
    }
}
