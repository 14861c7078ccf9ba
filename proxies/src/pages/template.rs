//! A page with placeholders such as `{{position}}`. Every value is Floodway's own plain text.

use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placeholder {
    Position,
    Wait,
    Minutes,
    Status,
    Cause,
    Message,
}

impl Placeholder {
    pub(super) const ALL: [Self; 6] =
        [Self::Position, Self::Wait, Self::Minutes, Self::Status, Self::Cause, Self::Message];
    pub const OF_WAITING_PAGE: [Self; 5] =
        [Self::Position, Self::Wait, Self::Minutes, Self::Cause, Self::Message];
    pub const OF_ERROR_PAGE: [Self; 3] = [Self::Status, Self::Cause, Self::Message];

    pub fn name(self) -> &'static str {
        ["position", "wait", "minutes", "status", "cause", "message"][self as usize]
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct UnknownPlaceholder {
    pub name: String,
    pub line: usize,
}

/// Pieces of text, each with the placeholder that follows it.
#[derive(Clone, Debug)]
pub struct Template(Arc<[(String, Option<Placeholder>)]>);

impl Template {
    /// Double braces around anything but one word are left as they are, since a script or a style
    /// sheet may have them.
    pub fn parse(page: &str, known: &[Placeholder]) -> Result<Self, UnknownPlaceholder> {
        let (mut pieces, mut done) = (Vec::new(), 0);
        for (end, _) in page.match_indices("}}") {
            let Some(start) = page[done..end].rfind("{{").map(|start| done + start) else {
                continue;
            };
            let name = page[start + 2..end].trim();
            if name.is_empty() || !name.chars().all(|c| c.is_alphabetic() || "_-".contains(c)) {
                continue;
            }
            let Some(&found) = known.iter().find(|it| it.name().eq_ignore_ascii_case(name)) else {
                let line = 1 + page[..start].matches('\n').count();
                return Err(UnknownPlaceholder { name: name.into(), line });
            };
            pieces.push((page[done..start].into(), Some(found)));
            done = end + 2;
        }
        pieces.push((page[done..].into(), None));
        Ok(Self(pieces.into()))
    }

    pub(super) fn has(&self, placeholder: Placeholder) -> bool {
        self.0.iter().any(|(_, after)| *after == Some(placeholder))
    }

    pub(super) fn render(&self, write: impl Fn(Placeholder, &mut String)) -> String {
        let length: usize = self.0.iter().map(|(text, _)| text.len() + 64).sum();
        let mut page = String::with_capacity(length);
        for (text, placeholder) in &*self.0 {
            page.push_str(text);
            placeholder.inspect(|&placeholder| write(placeholder, &mut page));
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(page: &str) -> Result<String, UnknownPlaceholder> {
        let template = Template::parse(page, &Placeholder::OF_WAITING_PAGE)?;
        Ok(template.render(|placeholder, page| page.push_str(&placeholder.name().to_uppercase())))
    }

    #[test]
    fn placeholders_are_filled_and_other_braces_are_left() {
        for (page, wanted) in [
            ("{{position}}番目, {{ Wait }}{{cause}}", "POSITION番目, WAITCAUSE"),
            ("@media print{a{b:c}} {{}} f({{a:1}}) {{", "@media print{a{b:c}} {{}} f({{a:1}}) {{"),
            ("let it={{{minutes}}}", "let it={MINUTES}"),
        ] {
            assert_eq!(render(page).unwrap(), wanted);
        }
    }

    #[test]
    fn a_placeholder_that_the_page_does_not_have_is_named_with_its_line() {
        let unknown = UnknownPlaceholder { name: "status".into(), line: 3 };
        assert_eq!(render("<p>\n{{wait}}\n{{status}}"), Err(unknown));
    }
}
