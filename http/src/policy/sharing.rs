//! Whether the response to a fill may be shared, for how long and with whom (RFC 9111 §3).

use std::time::Duration;

use http::header::{ETAG, LAST_MODIFIED, LOCATION, PRAGMA};
use http::{HeaderMap, StatusCode};

use super::bypass::BypassReason;
use super::directives::Directives;
use super::freshness::{self, ResponseTime};
use super::rules::Rule;
use super::settings::CacheSettings;
use super::url::Url;
use super::{fields, vary};

/// For how long and with whom a response is shared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    pub initial_age: Duration,
    pub lifetime: Duration,
    /// How long after its lifetime it may be served while a fill runs (RFC 5861 §3).
    pub while_revalidating: Duration,
    /// How long after its lifetime it may be served while the origin fails (RFC 5861 §4).
    pub if_error: Duration,
    /// Whether the origin has itself set `if_error`, or has forbidden a stale copy.
    pub is_if_error_stated: bool,
    /// Whether visitors who are not anonymous may have it too.
    pub public: bool,
}

/// A requested URL, and the operator's settings that apply to it.
#[derive(Clone, Copy)]
pub struct UrlSettings<'a> {
    pub url: &'a Url,
    pub settings: &'a CacheSettings,
    pub rule: Option<&'a Rule>,
}

/// Whether a status says that the origin is failing, so that a stale copy is the better answer.
pub fn is_failure(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 408 | 429)
}

/// Returns the freshness of a response that may be shared, or else the reason why it may not be.
pub fn evaluate(
    status: StatusCode,
    response: &HeaderMap,
    response_time: ResponseTime,
    requested: UrlSettings<'_>,
) -> Result<Freshness, BypassReason> {
    check_kind(status, response, requested)?;
    let directives = Directives::of(response);
    let initial_age = freshness::initial_age(response, response_time);
    let overriding = overriding_lifetime(status, response, &directives, initial_age, requested);
    let fresh = match overriding {
        Some(lifetime) => {
            let if_error = requested.settings.stale;
            Freshness { initial_age, lifetime, if_error, ..Freshness::default() }
        }
        None => {
            let lifetime =
                lifetime(status, response, &directives, response_time, requested.settings)?;
            let (while_revalidating, stated) = stale_spans(&directives);
            Freshness {
                initial_age,
                lifetime,
                while_revalidating,
                if_error: stated.unwrap_or(requested.settings.stale),
                is_if_error_stated: stated.is_some(),
                public: false,
            }
        }
    };
    if requested.settings.unshareable_cookies(response).next().is_some()
        && !requested.rule.is_some_and(|rule| rule.strip_set_cookie)
    {
        return Err(BypassReason::SetCookie);
    }
    // An overriding lifetime is for anonymous visitors only. If it exceeds the origin's own, no
    // other visitor gets the copy.
    let is_prolonged = overriding.is_some()
        && !lifetime(status, response, &directives, response_time, requested.settings)
            .is_ok_and(|own| own.as_secs() >= fresh.lifetime.as_secs());
    let for_all = (directives.public || directives.s_maxage.is_some()) && !is_prolonged;
    Ok(Freshness {
        public: for_all && !directives.private && !directives.no_store && !directives.no_cache,
        ..fresh
    })
}

/// The lifetime that a rule or the preset gives, whatever the origin forbids.
fn overriding_lifetime(
    status: StatusCode,
    response: &HeaderMap,
    directives: &Directives,
    initial_age: Duration,
    UrlSettings { settings, rule, .. }: UrlSettings<'_>,
) -> Option<Duration> {
    if let Some(ttl) = rule.and_then(|rule| rule.ttl).filter(|_| is_page(status)) {
        return Some(initial_age + ttl);
    }
    // `CDN-Cache-Control` is never sent by habit.
    settings.preset.filter(|preset| !directives.targeted && preset.overrules(status, response))?;
    let by_default = (!settings.default_ttl.is_zero()).then(|| initial_age + settings.default_ttl);
    directives.s_maxage.or(by_default).filter(|lifetime| !lifetime.is_zero())
}

/// Refuses the responses that no directive and no rule can make shareable.
fn check_kind(
    status: StatusCode,
    response: &HeaderMap,
    requested: UrlSettings<'_>,
) -> Result<(), BypassReason> {
    let leads_back = || {
        let target = response.get(LOCATION).and_then(|to| requested.url.resolve(to.as_bytes()));
        target.is_some_and(|target| target.canonical(requested.settings) == *requested.url)
    };
    match status.as_u16() {
        401 | 403 => Err(BypassReason::Denied),
        // These statuses depend on one request's fields, which are not in the cache key.
        ..200 | 206 | 304 | 406..=408 | 411..=413 | 415..=417 | 421 | 426 | 428 | 429 | 431 => {
            Err(BypassReason::Status)
        }
        300..=399 if leads_back() => Err(BypassReason::SelfRedirect),
        _ if fields::is_endless(response) => Err(BypassReason::Stream),
        _ => vary::check(response),
    }
}

/// The statuses that a crowd meets: pages, redirects, and pages that are not there.
fn is_page(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300..=303 | 307 | 308 | 404 | 410)
}

fn lifetime(
    status: StatusCode,
    response: &HeaderMap,
    directives: &Directives,
    response_time: ResponseTime,
    settings: &CacheSettings,
) -> Result<Duration, BypassReason> {
    let stated = freshness::stated_lifetime(response, directives, response_time);
    // Pragma means nothing in a response (§5.4), but a site that sends it wants no guessing.
    let no_cache =
        directives.no_cache || stated.is_none() && fields::lists(response, PRAGMA, "no-cache");
    let has_validator = response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED);
    let may_guess = directives.public || freshness::may_guess(status);
    match stated {
        _ if directives.private => Err(BypassReason::Private),
        _ if directives.must_understand && status.canonical_reason().is_none() => {
            Err(BypassReason::Status)
        }
        _ if directives.no_store && !directives.must_understand => Err(BypassReason::NoStore),
        _ if no_cache && !has_validator => Err(BypassReason::NoCache),
        _ if no_cache => Ok(Duration::ZERO),
        Some(stated) => Ok(stated),
        None if is_page(status) && !settings.default_ttl.is_zero() => {
            let least = freshness::initial_age(response, response_time) + settings.default_ttl;
            let guess = may_guess.then(|| freshness::guessed_lifetime(response, response_time));
            Ok(least.max(guess.unwrap_or_default()))
        }
        None if may_guess => Ok(freshness::guessed_lifetime(response, response_time)),
        // Shared only with those who waited on this fill. Otherwise each of them would ask the
        // failing origin again.
        None if status.is_server_error() => Ok(Duration::ZERO),
        None => Err(BypassReason::Status),
    }
}

/// Returns the times for `stale-while-revalidate` and `stale-if-error`. `s-maxage` forbids stale
/// use (§5.2.2.10), unless one of those two directives stands beside it.
fn stale_spans(directives: &Directives) -> (Duration, Option<Duration>) {
    if directives.no_cache || directives.must_revalidate {
        return (Duration::ZERO, Some(Duration::ZERO));
    }
    let is_forbidden = directives.s_maxage.is_some() && directives.stale_while_revalidate.is_none();
    (
        directives.stale_while_revalidate.unwrap_or_default(),
        directives.stale_if_error.or(is_forbidden.then_some(Duration::ZERO)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{head, noon};
    use crate::policy::presets::{MEDIAWIKI, WORDPRESS};

    fn evaluated(status: u16, lines: &str, rule: Option<&Rule>) -> Result<Freshness, BypassReason> {
        let url = Url::parse("https://example.org/a/b?c=1").unwrap();
        let requested = UrlSettings { url: &url, settings: &CacheSettings::default(), rule };
        evaluate(StatusCode::from_u16(status).unwrap(), &head(lines), noon(), requested)
    }

    fn lifetime_seconds(
        status: u16,
        lines: &str,
        rule: Option<&Rule>,
    ) -> Result<u64, BypassReason> {
        evaluated(status, lines, rule).map(|freshness| freshness.lifetime.as_secs())
    }

    #[test]
    fn a_response_lives_as_the_origin_says_or_else_briefly() {
        for (status, lines, wanted) in [
            (200, "Cache-Control: max-age=600", 600),
            (200, "Cache-Control: max-age=2", 2),
            (200, "", 10),
            (200, "Date: Mon, 01 Jun 2026 11:00:00 GMT", 3610),
            (200, "Last-Modified: Mon, 01 Jun 2026 11:55:00 GMT", 30),
            (302, "Location: /elsewhere\nLast-Modified: Mon, 01 Jun 2026 11:55:00 GMT", 10),
            (301, "Location: http://example.org/a/b?c=1", 10),
            (404, "", 10),
            (451, "Cache-Control: max-age=5", 5),
            (200, "Cache-Control: no-cache, max-age=60\nETag: \"1\"", 0),
            (200, "Cache-Control: no-store, must-understand, max-age=5", 5),
            (500, "", 0),
        ] {
            assert_eq!(lifetime_seconds(status, lines, None), Ok(wanted), "{status} {lines}");
        }
    }

    #[test]
    fn what_is_not_shared_has_its_reason() {
        let public = "Cache-Control: public, max-age=60";
        for (status, lines, reason) in [
            (200, "Cache-Control: max-age=60, private".into(), BypassReason::Private),
            (200, "Cache-Control: no-store".into(), BypassReason::NoStore),
            (200, "Cache-Control: no-cache".into(), BypassReason::NoCache),
            (200, "Pragma: no-cache".into(), BypassReason::NoCache),
            (200, format!("{public}\nCDN-Cache-Control: private"), BypassReason::Private),
            (200, format!("{public}\nSet-Cookie: id=1"), BypassReason::SetCookie),
            (200, format!("{public}\nVary: Accept, *"), BypassReason::Vary),
            (200, format!("{public}\nVary: X-Forwarded-For"), BypassReason::VaryByAddress),
            (200, format!("{public}\nVary: Accept; Cookie"), BypassReason::Vary),
            (200, "Content-Type: Text/Event-Stream; charset=utf-8".into(), BypassReason::Stream),
            (403, public.into(), BypassReason::Denied),
            (429, public.into(), BypassReason::Status),
            (206, public.into(), BypassReason::Status),
            (400, String::new(), BypassReason::Status),
            (599, format!("{public}, must-understand"), BypassReason::Status),
            (
                301,
                format!("{public}\nLocation: https://EXAMPLE.org/a/b?c=1"),
                BypassReason::SelfRedirect,
            ),
            (302, "Location: b?c=1&utm_source=x#top".into(), BypassReason::SelfRedirect),
        ] {
            assert_eq!(lifetime_seconds(status, &lines, None), Err(reason), "{status} {lines}");
        }
    }

    #[test]
    fn stale_use_is_allowed_unless_the_origin_forbids_it() {
        for (value, wanted) in [
            ("max-age=5", (0, 3600)),
            ("max-age=5, stale-while-revalidate=7, stale-if-error=9", (7, 9)),
            ("max-age=5, must-revalidate, stale-if-error=9", (0, 0)),
            ("max-age=5, proxy-revalidate", (0, 0)),
            ("s-maxage=5", (0, 0)),
            ("s-maxage=5, stale-while-revalidate=7", (7, 3600)),
        ] {
            let freshness = evaluated(200, &format!("Cache-Control: {value}"), None).unwrap();
            let spans = (freshness.while_revalidating.as_secs(), freshness.if_error.as_secs());
            assert_eq!(spans, wanted, "{value}");
        }
    }

    #[test]
    fn a_preset_overrules_only_what_its_application_sends_by_habit() {
        let session = "Cache-Control: no-store, no-cache, must-revalidate\nPragma: no-cache\n\
                       Expires: Thu, 19 Nov 1981 08:52:00 GMT\nSet-Cookie: PHPSESSID=1";
        let refusal = "Cache-Control: no-cache, must-revalidate, max-age=0\n\
                       Expires: Wed, 11 Jan 1984 05:00:00 GMT";
        let (article, cdn) = (
            "Cache-Control: private, must-revalidate, max-age=0",
            "Cache-Control: s-maxage=18000, must-revalidate, max-age=0",
        );
        for (preset, status, lines, wanted) in [
            (&WORDPRESS, 200, session.into(), Ok(10)),
            (&WORDPRESS, 404, refusal.into(), Ok(10)),
            (&WORDPRESS, 200, refusal.into(), Err(BypassReason::NoCache)),
            (
                &WORDPRESS,
                200,
                format!("{session}\nSet-Cookie: wp-postpass_1=1"),
                Err(BypassReason::SetCookie),
            ),
            (&WORDPRESS, 404, "CDN-Cache-Control: no-store".into(), Err(BypassReason::NoStore)),
            (&MEDIAWIKI, 200, article.into(), Ok(10)),
            (&MEDIAWIKI, 200, cdn.into(), Ok(18000)),
            (&MEDIAWIKI, 302, article.into(), Err(BypassReason::Private)),
            (
                &MEDIAWIKI,
                200,
                format!("{article}\nCache-Control: no-store"),
                Err(BypassReason::Private),
            ),
            (
                &MEDIAWIKI,
                200,
                "Cache-Control: no-cache, no-store, max-age=0".into(),
                Err(BypassReason::NoStore),
            ),
        ] {
            let (url, settings) =
                (Url::parse("http://example.org/").unwrap(), CacheSettings::of_app(preset));
            let requested = UrlSettings { url: &url, settings: &settings, rule: None };
            let response = head(&format!("Content-Type: text/html\n{lines}"));
            let freshness =
                evaluate(StatusCode::from_u16(status).unwrap(), &response, noon(), requested);
            assert_eq!(freshness.map(|it| it.lifetime.as_secs()), wanted, "{status} {lines}");
            assert!(freshness.ok().is_none_or(|it| it.if_error == settings.stale));
        }
    }

    #[test]
    fn a_rule_overrides_directives_but_opens_nothing_to_signed_in_visitors() {
        let ttl = Some(Duration::from_secs(30));
        let rule = Rule { ttl, ..Rule::default() };
        let stripping = Rule { strip_set_cookie: true, ..rule.clone() };

        let freshness = evaluated(200, "Cache-Control: private, s-maxage=0", Some(&rule)).unwrap();
        assert_eq!((freshness.lifetime.as_secs(), freshness.public), (30, false));
        for (value, public) in [("public, max-age=0", false), ("public, max-age=30", true)] {
            let freshness =
                evaluated(200, &format!("Cache-Control: {value}"), Some(&rule)).unwrap();
            assert_eq!(freshness.public, public, "{value}");
        }
        assert_eq!(
            lifetime_seconds(200, "Set-Cookie: id=1", Some(&rule)),
            Err(BypassReason::SetCookie)
        );
        assert_eq!(lifetime_seconds(200, "Set-Cookie: id=1", Some(&stripping)), Ok(30));
        assert_eq!(lifetime_seconds(503, "", Some(&rule)), Ok(0));
    }
}
