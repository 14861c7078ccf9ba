//! Whether one copy of the front page can serve a crowd. A node's own cache decides that.

use std::time::Duration;

use floodway_overlay::names::NodeId;
use floodway_proxies::warm::WarmError;
use http::header::{CACHE_CONTROL, PRAGMA, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName};
use tokio::time::timeout;

use super::front_page::FrontPage;
use crate::cli::common::text::list;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::control::Command;

const TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn check(pool: &LivePool<'_>, node: &NodeId, front_page: &FrontPage) -> Finding {
    let (url, headers) = (&front_page.page.url, &front_page.head.headers);
    let command = Command::Warm { urls: vec![url.to_string()] };
    let asked = pool.operator.ask::<[Result<Duration, String>; 1]>(node, &command);
    let why = match timeout(TIMEOUT, asked).await {
        Ok(Ok([Ok(_)])) => return check_vary(front_page),
        Ok(Ok([Err(why)])) => why,
        Ok(Err(error)) => format!("{error:#}"),
        Err(_) => format!("its body did not end in {} s", TIMEOUT.as_secs()),
    };
    let problem = |cause: &str| {
        format!("{url} cannot be shared, so a crowd would all go to the origin: {cause}.")
    };
    let rule = |keys: &str| {
        let path = serde_json::Value::from(url.path());
        format!("If the page is the same for all, add `{{path: {path}, {keys}}}` to `cache.rules`")
    };
    let cause_header = || match (values(headers, CACHE_CONTROL), values(headers, PRAGMA)) {
        (directives, _) if !directives.is_empty() => {
            format!("`Cache-Control: {}`", list(directives))
        }
        (_, pragma) if !pragma.is_empty() => format!("`Pragma: {}`", list(pragma)),
        _ => "its other headers".into(),
    };
    // A rule that fixed only the headers would leave a cookie as the next obstacle.
    let has_cookie = headers.contains_key(SET_COOKIE);
    let overriding = if has_cookie { "ttl: 10s, strip_set_cookie: true" } else { "ttl: 10s" };
    let lifetime_fix = format!("{}, or have the origin give it a `max-age`.", rule(overriding));
    match why.as_str() {
        "set-cookie" => {
            let names =
                values(headers, SET_COOKIE).into_iter().filter_map(|it| it.split('=').next());
            Finding::failure(
                problem(&format!("it sets a cookie ({})", list(names))),
                format!(
                    "{}, or set no cookie for anonymous visitors.",
                    rule("strip_set_cookie: true")
                ),
            )
        }
        "private" | "no-store" | "no-cache" => Finding::failure(
            problem(&format!("it is marked {why}, by {}", cause_header())),
            lifetime_fix,
        ),
        stale if stale == WarmError::Stale.to_string() => Finding::failure(
            problem(&format!("it is stale at once, by {}", cause_header())),
            lifetime_fix,
        ),
        "vary" => Finding::failure(
            problem(&format!("it says `Vary: {}`", list(values(headers, VARY)))),
            "Have the origin vary neither on `*` nor on the visitor's address.",
        ),
        "rule" => Finding::warning(
            problem("one of `cache.rules` says `bypass`"),
            "Unless that is meant, narrow the rule's `path`.",
        ),
        "too-large" => {
            Finding::failure(problem("it is too large"), "Raise the proxies' `cache` or `disk`.")
        }
        other => Finding::failure(
            problem(other),
            "Look that up in docs/reference/caching.md, under \"Why was this not cached?\".",
        ),
    }
}

fn check_vary(FrontPage { page, head }: &FrontPage) -> Finding {
    let varies = values(&head.headers, VARY).into_iter().flat_map(|value| value.split(','));
    if varies.map(str::trim).any(|name| name.eq_ignore_ascii_case("user-agent")) {
        return Finding::warning(
            format!("{} varies on User-Agent, so each browser version needs a copy.", page.url),
            "Have the origin leave User-Agent out of `Vary`, if the page is the same for all.",
        );
    }
    Finding::good(format!("{} can be shared.", page.url))
}

fn values(headers: &HeaderMap, name: HeaderName) -> Vec<&str> {
    headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok()).collect()
}
