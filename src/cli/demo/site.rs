//! The site that the crowd comes for: a few hot pages, a tail of others, and some personal ones.

use std::sync::LazyLock;

use bytes::Bytes;

pub(crate) const NAME: &str = "news.test";
pub(crate) const HOT_PAGES: usize = 4;
pub(crate) const TAIL_PAGES: usize = 28;
/// The personal pages of a session, in order.
pub(crate) const SESSION: [&str; 4] = ["/sign-in", "/my/home", "/my/results", "/my/letter"];
const PARAGRAPHS: usize = 200;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Page {
    pub(crate) path: String,
    pub(crate) body: Bytes,
}

static PAGES: LazyLock<Vec<Page>> = LazyLock::new(|| {
    let hot: [_; HOT_PAGES] = ["/", "/flood-warning", "/shelters", "/road-closures"];
    let tail = (1..=TAIL_PAGES).map(|number| format!("/districts/{number}"));
    hot.map(String::from).into_iter().chain(tail).map(Page::at).collect()
});

/// Every page, the most popular first.
pub(crate) fn pages() -> &'static [Page] {
    &PAGES
}

impl Page {
    /// Each line has the page's path and its own number, so a mixed-up body never looks right.
    fn at(path: String) -> Self {
        let paragraph = |number| format!("<p>This is paragraph {number} of {path}.</p>\n");
        let text: String = (1..=PARAGRAPHS).map(paragraph).collect();
        let body = format!("<!doctype html>\n<title>{NAME}{path}</title>\n{text}").into();
        Self { path, body }
    }
}
