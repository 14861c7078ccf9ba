//! The second act: visitors who each sign in and read their own pages, so no copy can help.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{ACCEPT, COOKIE, HOST, REFRESH, SET_COOKIE};
use http::{Request, Response, StatusCode};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::crowd::schedule::RESOLVERS;
use super::crowd::visitor::Route;
use super::report::{SessionFigures, percentile_ms};
use super::{fetch, site};

pub(crate) const VISITORS: usize = 240;
/// Ten times as fast as the origin can serve their sessions.
const GAP: Duration = Duration::from_millis(5);
const READING_TIME: Duration = Duration::from_millis(300);
/// A visitor reloads this long after an error, and after waiting this long for a page.
const RELOAD_AFTER: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);
/// The act ends after this long, whoever is left.
const TIME_LIMIT: Duration = Duration::from_secs(25);

#[derive(Default)]
struct Visitor {
    cookies: BTreeMap<String, String>,
    /// How long each page took, from the first try.
    pages: Vec<Duration>,
    has_met_error: bool,
    was_interrupted: bool,
    has_waited: bool,
}

pub(crate) async fn run(route: Route) -> SessionFigures {
    let (start, route) = (Instant::now(), &route);
    let visitors = join_all((0..VISITORS).map(|number| async move {
        sleep_until(start + GAP * number as u32).await;
        let mut visitor = Visitor::default();
        let _ = timeout_at(start + TIME_LIMIT, visitor.browse(route, number % RESOLVERS)).await;
        visitor
    }))
    .await;
    let count = |test: fn(&&Visitor) -> bool| visitors.iter().filter(test).count();
    let mut pages = Vec::from_iter(visitors.iter().flat_map(|it| it.pages.iter().skip(1).copied()));
    pages.sort_unstable();
    SessionFigures {
        visitors: VISITORS,
        finished: count(|visitor| visitor.pages.len() == site::SESSION.len()),
        met_error: count(|visitor| visitor.has_met_error),
        interrupted: count(|visitor| visitor.was_interrupted),
        waited_in_line: count(|visitor| visitor.has_waited),
        page_p90_ms: percentile_ms(&pages, 90),
    }
}

impl Visitor {
    async fn browse(&mut self, route: &Route, resolver: usize) {
        for path in site::SESSION {
            let began = Instant::now();
            while let Some(pause) = self.try_page(route, resolver, path).await {
                self.was_interrupted |= !self.pages.is_empty();
                sleep(pause).await;
            }
            self.pages.push(began.elapsed());
            sleep(READING_TIME).await;
        }
    }

    /// Returns the pause before the next try, or `None` if the page came.
    async fn try_page(&mut self, route: &Route, resolver: usize, path: &str) -> Option<Duration> {
        let response =
            timeout(PATIENCE, self.get(route, resolver, path)).await.ok().and_then(Result::ok);
        if response.as_ref().is_some_and(|it| it.status() == StatusCode::OK && it.body() == path) {
            return None;
        }
        let field = |name: &str| response.as_ref()?.headers().get(name)?.to_str().ok();
        let is_in_line = field("cache-status").is_some_and(|it| it.contains("waiting-room"));
        self.has_waited |= is_in_line;
        self.has_met_error |= !is_in_line;
        let refresh = field(REFRESH.as_str()).filter(|_| is_in_line);
        let refresh = refresh.and_then(|it| it.split(';').next()?.parse().ok());
        Some(refresh.map_or(RELOAD_AFTER, Duration::from_secs))
    }

    async fn get(&mut self, route: &Route, resolver: usize, path: &str) -> Result<Response<Bytes>> {
        let server = *route.servers(resolver).await?.first().context("the site has no address")?;
        let request = Request::get(path).header(HOST, site::NAME).header(ACCEPT, "text/html");
        let cookies =
            Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}")));
        let request =
            if cookies.is_empty() { request } else { request.header(COOKIE, cookies.join("; ")) };
        let response = fetch::send(server, request).await?;
        let set = response.headers().get_all(SET_COOKIE).iter();
        let set = set.filter_map(|field| field.to_str().ok()?.split(';').next()?.split_once('='));
        self.cookies.extend(set.map(|(name, value)| (name.into(), value.into())));
        Ok(response)
    }
}
