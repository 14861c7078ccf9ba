//! Patterns in which `*` stands for any text, slashes included.

/// A pattern for paths, parameter names or cookie names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(Box<str>);

impl Glob {
    pub fn new(pattern: &str) -> Self {
        Self(pattern.into())
    }

    /// Takes each literal piece at its first place, so no text can make it backtrack.
    pub(crate) fn matches(&self, text: &str) -> bool {
        let Some((prefix, rest)) = self.0.split_once('*') else { return *self.0 == *text };
        let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = text.strip_prefix(prefix).and_then(|text| text.strip_suffix(suffix));
        between
            .and_then(|between| {
                middle.split('*').try_fold(between, |text, piece| Some(text.split_once(piece)?.1))
            })
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
