//! The pages that Floodway shows in place of the site's: [`waiting`] and [`error`]. Each is one small
//! response that needs no script, and repeats nothing that the visitor sent.
//!
//! `template` reads a page with placeholders. The built-in pages are such templates too.

pub(crate) mod error;
mod template;
pub(crate) mod waiting;

use std::sync::LazyLock;

use floodway_http::body::Body;
use floodway_http::response::response;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};

pub use self::template::{Placeholder, Template, UnknownPlaceholder};

/// A site's own pages. With `None` the built-in page is shown.
#[derive(Clone, Debug, Default)]
pub struct Pages {
    pub waiting: Option<Template>,
    pub error: Option<Template>,
}

/// Makes a built-in page of its title and its content.
fn built_in(title: &str, content: &str) -> Template {
    static HEAD: LazyLock<String> = LazyLock::new(|| include_str!("head.html").replace('\n', ""));
    let page = format!("{}<title>{title}</title><main>{content}</main>\n", *HEAD);
    Template::parse(&page, &Placeholder::ALL).expect("a built-in page has only known placeholders")
}

/// A `Refresh` field that loads `target`. Without a URL, a browser whose address has a fragment
/// would only scroll to it, and never ask again.
pub(crate) fn refresh(seconds: u64, target: &str) -> HeaderValue {
    // A browser would take what follows two slashes for another host.
    let dot = if target.starts_with("//") || target.starts_with("/\\") { "/." } else { "" };
    HeaderValue::try_from(format!("{seconds}; url={dot}{target}")).unwrap_or(seconds.into())
}

fn html(status: StatusCode, page: String) -> Response<Body> {
    let fields = [(CONTENT_TYPE, "text/html; charset=utf-8"), (CACHE_CONTROL, "no-store")];
    // With room for the fields that are added later.
    let mut headers = http::HeaderMap::with_capacity(6);
    headers.extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response(status, headers, Body::Whole(page.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refresh_never_leads_to_another_host() {
        let fields =
            ["/a?b=//c", "//other.test/", "/\\other.test"].map(|target| refresh(2, target));
        assert_eq!(fields, ["2; url=/a?b=//c", "2; url=/.//other.test/", "2; url=/./\\other.test"]);
    }
}
