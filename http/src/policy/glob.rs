//! Patterns in which `*` stands for any text, slashes included.

use std::sync::Arc;

/// A pattern for paths, parameter names or cookie names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(Box<str>);

impl Glob {
    pub fn new(pattern: &str) -> Self {
        Self(pattern.into())
    }

    /// The pattern without a last `*`.
    fn stem(&self) -> &str {
        self.0.strip_suffix('*').unwrap_or(&self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, text: &str) -> bool {
        matches(&self.0, text)
    }

    /// Whether this matches every text that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        // Only a `*` of this pattern can match one of the other.
        self.matches(&other.0)
    }

    /// Whether one of the two covers the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.covers(other) || other.covers(self)
    }
}

/// Matches each literal piece at its first occurrence, so no text can cause backtracking.
pub(super) fn matches(pattern: &str, text: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(prefix).and_then(|text| text.strip_suffix(suffix));
    between
        .and_then(|between| {
            middle.split('*').try_fold(between, |text, piece| Some(text.split_once(piece)?.1))
        })
        .is_some()
}

/// Many patterns, such as the hundreds that each of a request's cookies is compared with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GlobSet {
    /// The patterns without a `*`, sorted.
    names: Arc<[Glob]>,
    /// The patterns whose only `*` is at the end, sorted. None is a prefix of another.
    prefixes: Arc<[Glob]>,
    others: Arc<[Glob]>,
}

impl GlobSet {
    pub fn iter(&self) -> impl Iterator<Item = &Glob> {
        self.names.iter().chain(&*self.prefixes).chain(&*self.others)
    }

    pub fn matches(&self, text: &str) -> bool {
        // No prefix starts with another, so only the last that sorts before the text can match.
        let before = self.prefixes.partition_point(|glob| glob.stem() <= text);
        self.names.binary_search_by(|name| name.stem().cmp(text)).is_ok()
            || self.prefixes[..before].last().is_some_and(|glob| text.starts_with(glob.stem()))
            || self.others.iter().any(|glob| glob.matches(text))
    }
}

impl FromIterator<Glob> for GlobSet {
    fn from_iter<I: IntoIterator<Item = Glob>>(globs: I) -> Self {
        let mut globs = Vec::from_iter(globs);
        globs.sort_by(|one, other| one.stem().cmp(other.stem()));
        let (others, simple): (Vec<_>, Vec<_>) =
            globs.into_iter().partition(|glob| glob.stem().contains('*'));
        let (mut prefixes, names): (Vec<_>, Vec<_>) =
            simple.into_iter().partition(|glob| glob.0.ends_with('*'));
        prefixes.dedup_by(|longer, shorter| longer.stem().starts_with(shorter.stem()));
        Self { names: names.into(), prefixes: prefixes.into(), others: others.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_matches_what_any_of_its_patterns_does() {
        let patterns =
            ["a", "a*", "ab*", "ab", "a!*", "b*a", "ba*", "*b", "bb", "*"].map(Glob::new);
        let texts =
            ["", "a", "a!", "aa", "ab", "abc", "ac", "b", "ba", "bac", "bb", "bba", "c", "cb"];
        for choice in 0..1 << patterns.len() {
            let chosen = (0..patterns.len()).filter(|n| choice >> n & 1 == 1).map(|n| &patterns[n]);
            let set = GlobSet::from_iter(chosen.clone().cloned());
            for text in texts {
                let wanted = chosen.clone().any(|glob| glob.matches(text));
                assert_eq!(set.matches(text), wanted, "{set:?} on {text}");
            }
        }
    }

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, text, matches) in [
            ("/cart", "/cart", true),
            ("/cart", "/cart/1", false),
            ("/cart/*", "/cart/a/b", true),
            ("/cart/*", "/cart/", true),
            ("*.iso", "/pub/x.iso", true),
            ("*.iso", "/pub/x.iso.sig", false),
            ("/a*b*c", "/abbc", true),
            ("/a*b*c", "/ac", false),
            ("ab*ba", "aba", false),
            ("*", "", true),
        ] {
            assert_eq!(Glob::new(pattern).matches(text), matches, "{pattern} on {text}");
        }
    }
}
