//! Whether the pool would store a form without the cookie that its token belongs to. Nobody could
//! then send that form.

use std::collections::BTreeSet;

use floodway_http::policy::settings::CacheSettings;
use serde_json::Value;

use super::Visit;
use super::sharing::{self, Obstacles};
use crate::cli::doctor::clients::browser::{Browser, Page};
use crate::cli::doctor::findings::Finding;
use crate::text::list;

/// Whether a page has a form whose token is another one for each new visitor, and sets a cookie.
pub(super) async fn needs_its_cookie(browser: &Browser<'_>, page: &Page) -> bool {
    page.has_form_and_cookie()
        && !page.html.tokens.is_empty()
        && browser
            .get(&page.url, "")
            .await
            .is_some_and(|again| again.html.tokens != page.html.tokens)
}

pub(super) fn check(visit: &Visit, settings: &CacheSettings) -> Option<Finding> {
    let page = broken(visit, settings).next()?;
    let names = list(page.cookie_names());
    Some(Finding::failure(
        format!(
            "The form on {} needs its cookie ({names}), but the pool stores the page without it.",
            page.url
        ),
        format!(
            "Add `{}` to the site, with any rules before its others. Do the same for every such form.",
            protection(visit, settings)?
        ),
    ))
}

/// The `cache` section that keeps the visited forms working under `settings`, if they need one.
pub(super) fn protection(visit: &Visit, settings: &CacheSettings) -> Option<String> {
    let (mut personal, mut rules) = (BTreeSet::new(), Vec::new());
    for page in broken(visit, settings) {
        let url = sharing::key(page)?;
        let is_stripped = settings.rule(&url).is_some_and(|rule| rule.strip_set_cookie);
        let is_on_other_pages =
            |name: &str| visit.pages().any(|other| !other.has_form() && other.sets(name));
        let mut names = page.cookie_names();
        if is_stripped
            || names.any(|name| is_on_other_pages(name) || settings.ignore_cookies.matches(name))
        {
            let query =
                page.url.query_pairs().next().map(|(name, value)| format!("{name}={value}"));
            let query =
                query.map(|query| format!(", query: {}", Value::from(query))).unwrap_or_default();
            rules.push(format!(
                "{{path: {}{query}, bypass: true}}",
                Value::from(url.path_as_read())
            ));
        } else {
            personal.extend(page.cookie_names());
        }
    }
    let personal = list(personal.into_iter().map(Value::from));
    let keys = [("personal_cookies", personal), ("rules", list(rules))].into_iter();
    let keys = list(
        keys.filter(|(_, items)| !items.is_empty()).map(|(key, items)| format!("{key}: [{items}]")),
    );
    (!keys.is_empty()).then(|| format!("cache: {{{keys}}}"))
}

fn broken<'a>(visit: &'a Visit, settings: &CacheSettings) -> impl Iterator<Item = &'a Page> {
    visit.pages().filter(|page| visit.forms_with_cookies.contains(&page.url)).filter(|page| {
        let obstacles = Obstacles::of(page, settings);
        sharing::key(page).is_some_and(|url| !settings.bypasses(&url))
            && obstacles.ban.is_none()
            && obstacles.cookies.is_empty()
    })
}
