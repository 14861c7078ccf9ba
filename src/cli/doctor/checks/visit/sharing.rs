//! Whether one copy of each visited page can serve a crowd.
//!
//! A node's own cache decides that for the front page. The others are judged here by the same rules.

use std::time::{Duration, SystemTime};

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::presets::Preset;
use floodway_http::policy::settings::CacheSettings;
use floodway_http::policy::sharing::{self, UrlSettings};
use floodway_http::policy::url::Url;
use floodway_http::policy::{fields, vary};
use floodway_overlay::names::NodeId;
use floodway_proxies::warm::WarmError;
use http::header::{CACHE_CONTROL, DATE, PRAGMA, USER_AGENT, VARY};
use http::{HeaderMap, HeaderName};
use tokio::time::timeout;

use super::Visit;
use super::remedy::Remedy;
use crate::cli::doctor::clients::browser::Page;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::control::Command;
use crate::text::{counted, list};

const TIMEOUT: Duration = Duration::from_secs(30);
const LOOK_IT_UP: &str =
    "Look that up in docs/reference/caching.md, under \"Why was this not cached?\".";

/// All that keeps a page from being shared. Mending only one would leave the next.
#[derive(Default)]
pub(super) struct Obstacles<'a> {
    /// What in its header fields forbids a copy, or gives it no lifetime.
    pub(super) ban: Option<String>,
    pub(super) cookies: Vec<&'a str>,
    pub(super) varies_on_agent: bool,
}

pub(super) async fn check(
    pool: &LivePool<'_>,
    node: &NodeId,
    visit: &Visit,
    settings: &CacheSettings,
    application: Option<&'static Preset>,
) -> Vec<Finding> {
    let mut remedy = Remedy::of(visit, settings, application);
    let mut findings =
        vec![front_page(warm(pool, node, &visit.front).await, &visit.front, settings, &mut remedy)];

    let causes = visit.linked.iter().filter_map(|page| {
        let obstacles = Obstacles::of(page, settings);
        Some((page, obstacles.describe().filter(|_| !obstacles.is_a_forms_own(page))?))
    });
    let unshared = Vec::from_iter(causes);
    let visited = counted(visit.linked.len(), "linked page");
    findings.extend(match unshared.first() {
        Some((page, cause)) => {
            let problem = format!(
                "{} of {visited} cannot be shared, such as {}: {cause}.",
                unshared.len(),
                page.url
            );
            Some(Finding::warning(problem, remedy.for_page(page)))
        }
        None if visit.linked.is_empty() => None,
        None => {
            Some(Finding::good(format!("{visited} can be shared, forms and bypassed pages apart.")))
        }
    });
    if let Some(page) = &visit.mistyped
        && let Some(cause) = Obstacles::of(page, settings).describe()
    {
        findings.push(Finding::warning(
            format!("A crowd on a mistyped link would all go to the origin: {cause}."),
            remedy.for_page(page),
        ));
    }
    findings.extend(returning_visitor(visit, settings, &mut remedy));
    findings
}

/// Returns why the node could not cache the page.
async fn warm(pool: &LivePool<'_>, node: &NodeId, page: &Page) -> Result<(), String> {
    let command = Command::Warm { urls: vec![page.url.to_string()] };
    match timeout(TIMEOUT, pool.operator.ask::<[Result<Duration, String>; 1]>(node, &command)).await
    {
        Ok(Ok([outcome])) => outcome.map(drop),
        Ok(Err(error)) => Err(format!("{error:#}")),
        Err(_) => Err(format!("its body did not end in {} s", TIMEOUT.as_secs())),
    }
}

fn front_page(
    warmed: Result<(), String>,
    page: &Page,
    settings: &CacheSettings,
    remedy: &mut Remedy,
) -> Finding {
    let (url, obstacles) = (&page.url, Obstacles::of(page, settings));
    let problem = |cause: &str| {
        format!("{url} cannot be shared, so a crowd would all go to the origin: {cause}.")
    };
    let Err(why) = warmed else {
        return if obstacles.varies_on_agent {
            Finding::warning(
                format!("{url} varies on User-Agent, so each browser version needs a copy."),
                remedy.for_page(page),
            )
        } else {
            Finding::good(format!("{url} can be shared."))
        };
    };
    let is_by_headers = ["set-cookie", "private", "no-store", "no-cache"].contains(&why.as_str())
        || why == WarmError::Stale.to_string();
    match (why.as_str(), obstacles.describe().filter(|_| is_by_headers)) {
        (_, Some(cause)) => Finding::failure(problem(&cause), remedy.for_page(page)),
        ("vary", _) => Finding::failure(
            problem(&format!("it says `Vary: {}`", list(values(&page.headers, VARY)))),
            "Have the origin vary neither on `*` nor on the visitor's address.",
        ),
        ("rule", _) => Finding::warning(
            problem("one of `cache.rules` says `bypass`"),
            "Unless that is meant, narrow the rule's `path`.",
        ),
        ("too-large", _) => {
            Finding::failure(problem("it is too large"), "Raise the proxies' `cache` or `disk`.")
        }
        (other, _) => Finding::failure(problem(other), LOOK_IT_UP),
    }
}

fn returning_visitor(
    visit: &Visit,
    settings: &CacheSettings,
    remedy: &mut Remedy,
) -> Option<Finding> {
    // A cookie that a rule strips reaches nobody.
    let is_given = |name: &&str| {
        visit.pages().any(|page| {
            let is_stripped = key(page)
                .is_some_and(|url| settings.rule(&url).is_some_and(|it| it.strip_set_cookie));
            !is_stripped && page.sets(name)
        })
    };
    let names = Vec::from_iter(visit.cookies().into_keys().filter(is_given));
    let personal = Vec::from_iter(names.iter().copied().filter(|name| settings.is_personal(name)));
    Some(match visit.changes_with_cookies {
        _ if names.is_empty() => return None,
        Some(true) if personal.is_empty() => Finding::warning(
            format!(
                "The front page changes with its cookies ({}), but a visitor who has them gets the public one.",
                list(names)
            ),
            "If the difference matters, add them to `cache.personal_cookies`.",
        ),
        _ if personal.is_empty() => {
            Finding::good("A visitor who comes back with its cookies still gets the copies.")
        }
        changes => {
            let page = match changes {
                Some(true) => " The front page does change with them.",
                Some(false) => " The front page is the same with them.",
                None => "",
            };
            let problem = format!(
                "A visitor who comes back with its cookies ({}) goes to the origin for every page.{page}",
                list(&personal)
            );
            Finding::warning(problem, remedy.for_cookies(&personal))
        }
    })
}

impl<'a> Obstacles<'a> {
    /// A page that is bypassed on purpose has none.
    pub(super) fn of(page: &'a Page, settings: &CacheSettings) -> Self {
        let Some(url) = key(page).filter(|url| !settings.bypasses(url)) else {
            return Self::default();
        };
        let (url, mut headers) = (url.canonical(settings), page.headers.clone());
        let rule = settings.rule(&url);
        vary::remove(&mut headers, rule.map_or(&[], |rule| &rule.ignore_vary));
        headers.remove(http::header::SET_COOKIE);
        let at = fields::date(&headers, DATE).unwrap_or_else(SystemTime::now);
        let (time, requested) =
            (ResponseTime { at, delay: Duration::ZERO }, UrlSettings { url: &url, settings, rule });
        let ban = match sharing::evaluate(page.status, &headers, time, requested) {
            Err(why @ (BypassReason::Private | BypassReason::NoStore | BypassReason::NoCache)) => {
                Some(format!("it is marked {}", why.as_str()))
            }
            Ok(freshness) if freshness.lifetime <= freshness.initial_age => {
                Some("it is stale at once".into())
            }
            _ => None,
        };
        let is_stripped = rule.is_some_and(|rule| rule.strip_set_cookie);
        Self {
            ban: ban.map(|ban| format!("{ban}, by {}", banning_field(&headers))),
            cookies: settings.unshareable_cookies(&page.headers).filter(|_| !is_stripped).collect(),
            varies_on_agent: fields::lists(&headers, VARY, USER_AGENT.as_str()),
        }
    }

    /// Whether the page has a form, which may need the cookie that it sets.
    pub(super) fn is_a_forms_own(&self, page: &Page) -> bool {
        page.has_form() && !self.cookies.is_empty()
    }

    pub(super) fn describe(&self) -> Option<String> {
        let cookies = (!self.cookies.is_empty())
            .then(|| format!("it sets a cookie ({})", list(&self.cookies)));
        let vary = self.varies_on_agent.then(|| "it varies on User-Agent".to_owned());
        let causes = Vec::from_iter([self.ban.clone(), cookies, vary].into_iter().flatten());
        (!causes.is_empty()).then(|| causes.join(", and "))
    }
}

pub(super) fn key(page: &Page) -> Option<Url> {
    Url::parse(page.url.as_str())
}

fn banning_field(headers: &HeaderMap) -> String {
    match (values(headers, CACHE_CONTROL), values(headers, PRAGMA)) {
        (directives, _) if !directives.is_empty() => {
            format!("`Cache-Control: {}`", list(directives))
        }
        (_, pragma) if !pragma.is_empty() => format!("`Pragma: {}`", list(pragma)),
        _ => "its other headers".into(),
    }
}

fn values(headers: &HeaderMap, name: HeaderName) -> Vec<&str> {
    headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok()).collect()
}
