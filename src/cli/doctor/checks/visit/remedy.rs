//! The settings that would let a visited site be shared, as widely as is safe for its forms.
//!
//! A form's token belongs to a cookie that its page sets, and a page that sets a cookie is not stored.
//! So a `ttl` for the whole site breaks no form. To strip a cookie would, and is advised only for
//! pages that were seen to have no form.

use std::collections::BTreeSet;

use floodway_http::policy::cookies;
use floodway_http::policy::presets::Preset;
use floodway_http::policy::settings::CacheSettings;
use serde_json::Value;

use super::Visit;
use super::sharing::{self, Obstacles};
use crate::cli::common::text::list;
use crate::cli::doctor::clients::browser::Page;

/// A shorter value is too easy to guess to be a session's.
const SHORTEST_ID: usize = 16;

const BY_THE_ORIGIN: &str = "No setting can share these pages without risk to a form or a sign-in. \
    Have the origin give them a `max-age`, and set cookies only on pages of their own, such as the \
    sign-in page.";

pub(super) fn of(
    visit: &Visit,
    settings: &CacheSettings,
    application: Option<&'static Preset>,
) -> String {
    match application.filter(|_| settings.preset.is_none()) {
        Some(Preset { name, .. }) => format!("Add `app: {name}` to the site, and run this again."),
        None => match cache_keys(visit, settings) {
            keys if keys.is_empty() => BY_THE_ORIGIN.into(),
            keys if !settings.rules.is_empty() => format!(
                "If these pages are the same for all anonymous visitors, merge `cache: {{{}}}` into the \
                 site's. Put these rules last, since only the first that matches applies.",
                keys.join(", ")
            ),
            keys => format!(
                "If these pages are the same for all anonymous visitors, add `cache: {{{}}}` to the site.",
                keys.join(", ")
            ),
        },
    }
}

fn cache_keys(visit: &Visit, settings: &CacheSettings) -> Vec<String> {
    let public = [&visit.front].into_iter().chain(&visit.linked).chain(&visit.mistyped);
    let pages = Vec::from_iter(public.map(|page| (page, Obstacles::of(page, settings))));
    let is_harmless = |name: &str| {
        let is_with_form =
            |page: &Page| page.has_form() && page.cookies().any(|(set, _)| set == name);
        let mut set = visit.pages().flat_map(Page::cookies).filter(|&(set, _)| set == name);
        let may_be_an_id = set.any(|(_, pair)| pair.len() > name.len() + SHORTEST_ID);
        // If signing in needs the cookie, the sign-in page sets it.
        (!may_be_an_id || visit.sign_in.as_ref().is_some_and(Page::has_form))
            && !name.is_empty()
            && !settings.names_its_cookies()
            && !cookies::looks_like_a_session(name)
            && !visit.pages().any(is_with_form)
            && visit.changes_with_cookies != Some(true)
    };
    let all_cookies = pages.iter().flat_map(|(_, obstacles)| obstacles.cookies.iter().copied());
    let harmless = BTreeSet::from_iter(all_cookies.filter(|name| is_harmless(name)));
    let mut keys = Vec::new();
    if !harmless.is_empty() {
        let names = list(harmless.iter().map(|&name| Value::from(name)));
        keys.push(format!("personal_cookies: [\"*\"], ignore_cookies: [$default, {names}]"));
    }

    let varies = pages.iter().any(|(_, obstacles)| obstacles.varies_on_agent);
    let rule = |path: &str, has_ttl: bool, strips: bool| {
        let effects = [
            (has_ttl, "ttl: 10s"),
            (strips, "strip_set_cookie: true"),
            (varies, "ignore_vary: [User-Agent]"),
        ];
        let effects = list(effects.into_iter().filter(|it| it.0).map(|it| it.1));
        (!effects.is_empty()).then(|| format!("{{path: {}, {effects}}}", Value::from(path)))
    };
    let needs_stripping =
        |obstacles: &Obstacles| obstacles.cookies.iter().any(|name| !harmless.contains(name));
    // With a preset, what is still uncacheable is mostly meant to be.
    let is_site_wide = settings.preset.is_none();
    let mut rules = Vec::new();
    for (page, obstacles) in
        pages.iter().filter(|(page, _)| page.status.is_success() && !page.has_form())
    {
        let (has_ttl, strips) = (obstacles.ban.is_some(), needs_stripping(obstacles));
        // A rule for a path also covers its queries, behind which there may be a sign-in page.
        let shares_path = |other: &Page| other.has_form() && other.url.path() == page.url.path();
        if (strips || has_ttl && !is_site_wide)
            && !visit.pages().any(shares_path)
            && let Some(url) = sharing::key(page)
        {
            rules.extend(
                rule(&url.path_as_read(), has_ttl, strips).filter(|it| !rules.contains(it)),
            );
        }
    }
    let has_ban =
        pages.iter().any(|(_, obstacles)| obstacles.ban.is_some() && !needs_stripping(obstacles));
    rules.extend(rule("/*", has_ban && is_site_wide, false));
    keys.extend((!rules.is_empty()).then(|| format!("rules: [{}]", rules.join(", "))));
    keys
}
