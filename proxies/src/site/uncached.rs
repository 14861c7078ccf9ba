//! Finds the cookie, parameter, field or path that is to blame for a request to the origin.

use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::url::Url;
use floodway_http::policy::{cookies, fields};
use http::HeaderMap;
use http::header::VARY;

use super::Site;

/// More names than this in one request are not told apart.
const MAX_BLAMED: usize = 8;

/// Why a request reached the origin.
#[derive(Clone, Copy)]
pub(crate) enum Uncached {
    Bypass(BypassReason),
    /// A fill for a URL that had no copy.
    New,
    /// A fill for a URL whose copies were all for other requests.
    Variant,
    Expired,
}

impl Site {
    /// Whether a personal cookie may be a session, as far as this node can tell. Otherwise it is
    /// unknown, and probably changes no page.
    pub(crate) fn is_known_cookie(&self, name: &str) -> bool {
        self.settings.cache.names_its_cookies()
            || cookies::looks_like_a_session(name)
            || self.issued_cookies.contains(name)
    }

    pub(crate) fn personal_cookies<'a>(
        &self,
        request: &'a HeaderMap,
    ) -> impl Iterator<Item = &'a str> {
        cookies::sent(request).filter(|name| self.settings.cache.is_personal(name))
    }

    /// Counts the origin's `time` for one request.
    pub(crate) fn count_cost(
        &self,
        why: Uncached,
        url: &Url,
        request: &HeaderMap,
        response: &HeaderMap,
        time: Duration,
    ) {
        let (detail, mut names) = match why {
            Uncached::Bypass(BypassReason::Cookie) => ("cookie", self.blamed_cookies(request)),
            Uncached::Bypass(BypassReason::SetCookie) => {
                ("set-cookie", self.settings.cache.unshareable_cookies(response).collect())
            }
            Uncached::Bypass(BypassReason::Variants) | Uncached::Variant => {
                or_miss("variants", varied(response))
            }
            Uncached::Bypass(reason) => (reason.as_str(), Vec::new()),
            Uncached::New => or_miss("query", self.metrics.costs.new_parameters(url)),
            Uncached::Expired => ("expired", Vec::new()),
        };
        names.truncate(MAX_BLAMED);
        if names.is_empty() {
            return self.metrics.costs.count(detail, &[&folder(url.path())], time);
        }
        self.metrics.costs.count(detail, &names, time);
    }

    /// A visitor with a session would reach the origin even without their other cookies.
    fn blamed_cookies<'a>(&self, request: &'a HeaderMap) -> Vec<&'a str> {
        let (known, unknown): (Vec<_>, _) =
            self.personal_cookies(request).partition(|name| self.is_known_cookie(name));
        if known.is_empty() { unknown } else { known }
    }
}

fn or_miss<'a>(detail: &'static str, names: Vec<&'a str>) -> (&'static str, Vec<&'a str>) {
    (if names.is_empty() { "miss" } else { detail }, names)
}

fn varied(response: &HeaderMap) -> Vec<&str> {
    // No fill has a cookie, and there are at most three codings.
    let is_harmless =
        |name: &str| ["cookie", "accept-encoding"].iter().any(|it| name.eq_ignore_ascii_case(it));
    let names = fields::members(response, VARY).filter_map(|name| str::from_utf8(name).ok());
    names.filter(|name| !is_harmless(name)).collect()
}

/// A pattern for a path's first segment. The later ones may hold a visitor's token.
fn folder(path: &str) -> String {
    match path.match_indices('/').nth(1) {
        Some((end, _)) => [&path[..=end], "*"].concat(),
        None => path.into(),
    }
}
