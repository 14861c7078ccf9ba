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
use url::Url;

use super::sharing::{self, Obstacles};
use super::{Visit, forms};
use crate::cli::doctor::clients::browser::Page;
use crate::cli::doctor::clients::html::SHORTEST_SECRET;
use crate::text::list;

const BY_THE_ORIGIN: &str = "No setting can mend this without risk to a form or a sign-in. Have \
    the origin give its public pages a `max-age`, and set cookies only on pages that need them.";

/// Advice of more than this many bytes is given only once.
const WORTH_REPEATING: usize = 60;

#[derive(Default)]
pub(super) struct Remedy<'a> {
    advice: String,
    /// It names an application, which may mend anything.
    is_general: bool,
    mended: Vec<&'a Url>,
    ignored_cookies: BTreeSet<&'a str>,
    is_told: bool,
}

pub(super) fn name_the_app(preset: &'static Preset, visit: &Visit) -> String {
    match forms::protection(visit, &CacheSettings::of_app(preset)) {
        None => format!("Add `app: {}` to the site.", preset.name),
        Some(cache) => format!(
            "Add `app: {}` to the site, and `{cache}` to keep its forms working. Look for more such forms.",
            preset.name
        ),
    }
}

impl<'a> Remedy<'a> {
    pub(super) fn of(
        visit: &'a Visit,
        settings: &CacheSettings,
        application: Option<&'static Preset>,
    ) -> Self {
        if let Some(preset) = application.filter(|_| settings.preset.is_none()) {
            return Self {
                advice: name_the_app(preset, visit),
                is_general: true,
                ..Self::default()
            };
        }
        let public = [&visit.front].into_iter().chain(&visit.linked).chain(&visit.mistyped);
        let pages = Vec::from_iter(public.map(|page| (page, Obstacles::of(page, settings))));
        let all_cookies = pages.iter().flat_map(|(_, obstacles)| obstacles.cookies.iter().copied());
        let ignored_cookies =
            all_cookies.filter(|name| is_harmless(name, visit, settings)).collect();
        let mut remedy = Self { ignored_cookies, ..Self::default() };

        let rules = remedy.rules(&pages, visit, settings);
        let names = list(remedy.ignored_cookies.iter().map(|&name| Value::from(name)));
        let keys = [
            (!names.is_empty())
                .then(|| format!("personal_cookies: [\"*\"], ignore_cookies: [$default, {names}]")),
            (!rules.is_empty()).then(|| format!("rules: [{}]", list(rules))),
        ];
        let place = if settings.rules.is_empty() { "" } else { ", with these rules after its own" };
        remedy.advice = format!(
            "If these pages are the same for all anonymous visitors, add `cache: {{{}}}` to the site{place}.",
            list(keys.into_iter().flatten())
        );
        remedy
    }

    /// Also notes which of the `pages` the advice mends.
    fn rules(
        &mut self,
        pages: &[(&'a Page, Obstacles)],
        visit: &Visit,
        settings: &CacheSettings,
    ) -> Vec<String> {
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
        let (mut rules, mut has_general_ttl) = (Vec::new(), false);
        for (page, Obstacles { ban, cookies, .. }) in pages {
            let kept =
                Vec::from_iter(cookies.iter().filter(|name| !self.ignored_cookies.contains(*name)));
            // With a preset, what is still uncacheable is mostly meant to be.
            if kept.is_empty() && (ban.is_none() || settings.preset.is_none()) {
                has_general_ttl |= ban.is_some();
                self.mended.push(&page.url);
            } else if page.status.is_success()
                && kept.iter().all(|name| may_strip(name, settings))
                // A rule for a path also covers its queries, behind which there may be a form.
                && !visit.pages().any(|other| other.has_form() && other.url.path() == page.url.path())
                && let Some(url) = sharing::key(page)
            {
                let rule = rule(&url.path_as_read(), ban.is_some(), !kept.is_empty());
                rules.extend(rule.filter(|rule| !rules.contains(rule)));
                self.mended.push(&page.url);
            }
        }
        rules.extend(rule("/*", has_general_ttl, false));
        rules
    }

    pub(super) fn for_page(&mut self, page: &Page) -> String {
        self.tell(self.mended.contains(&&page.url))
    }

    pub(super) fn for_cookies(&mut self, names: &[&str]) -> String {
        self.tell(names.iter().all(|name| self.ignored_cookies.contains(name)))
    }

    fn tell(&mut self, mends: bool) -> String {
        if !self.is_general && !mends {
            BY_THE_ORIGIN.into()
        } else if std::mem::replace(&mut self.is_told, true) && self.advice.len() > WORTH_REPEATING
        {
            "As above.".into()
        } else {
            self.advice.clone()
        }
    }
}

/// Whether the whole site can do without a cookie.
fn is_harmless(name: &str, visit: &Visit, settings: &CacheSettings) -> bool {
    let is_with_form = |page: &Page| page.has_form() && page.sets(name);
    let mut set = visit.pages().flat_map(Page::cookies).filter(|&(set, _)| set == name);
    let may_be_a_session = set.any(|(_, pair)| pair.len() > name.len() + SHORTEST_SECRET);
    // If signing in needs the cookie, the sign-in page sets it.
    (!may_be_a_session || visit.sign_in.as_ref().is_some_and(Page::has_form))
        && !name.is_empty()
        && !settings.names_its_cookies()
        && !cookies::looks_like_a_session(name)
        && !visit.pages().any(is_with_form)
        && visit.changes_with_cookies != Some(true)
}

/// A page's script may send a token's cookie in a form that it makes itself.
fn may_strip(name: &str, settings: &CacheSettings) -> bool {
    let name = name.to_ascii_lowercase();
    !settings.names_its_cookies() && !["csrf", "xsrf", "token"].iter().any(|it| name.contains(it))
}
