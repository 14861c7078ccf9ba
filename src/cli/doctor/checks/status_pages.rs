//! Whether visitors can see the web server's private status pages through the pool. The same
//! responses show whether the web server's clock is right.

use std::time::{Duration, SystemTime};

use floodway_overlay::names::{NodeId, SiteName};
use http::header::{AGE, DATE};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::clocks;
use super::front_page::TIMEOUT;
use crate::cli::doctor::clients::http::fetch_through;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::text::list;

/// Where web servers commonly have the pages that they show only to their own machine.
const STATUS_PATHS: [&str; 7] = [
    "/server-status",
    "/server-info",
    "/nginx_status",
    "/stub_status",
    "/basic_status",
    "/status",
    "/fpm-status",
];
/// These tell a status page of Apache, nginx or PHP-FPM from a site's own page at that path.
const STATUS_PHRASES: [&str; 4] = [
    "Apache Server Status",
    "Apache Server Information",
    "Active connections:",
    "process manager:",
];
/// The phrases are near the start of a page.
const MAX_BYTES_READ: usize = 4 << 10;

/// `node` must be one that connects to the origin itself.
pub(crate) async fn check(pool: &LivePool<'_>, node: &NodeId, site: &SiteName) -> Vec<Finding> {
    let settings = &pool.config.sites[site];
    let scheme = if settings.https { "https" } else { "http" };
    // An alias may reach another of the web server's virtual hosts, with settings of its own.
    let hosts = [site].into_iter().chain(&settings.aliases);
    let (mut open, mut unanswered, mut clock) = (Vec::new(), None, None);
    for (host, path) in hosts.flat_map(|host| STATUS_PATHS.map(|path| (host, path))) {
        let page = if host == site { path.into() } else { format!("{host}{path}") };
        let asked = SystemTime::now();
        let visit = async {
            let response =
                fetch_through(pool.operator, node, (scheme, host.as_str(), path)).await.ok()?;
            let (head, body) = response.into_parts();
            clock = clock.or(read_clock(&head.headers, asked));
            Some(head.status == StatusCode::OK && is_a_status_page(body).await)
        };
        let Ok(Some(is_open)) = timeout(TIMEOUT, visit).await else {
            unanswered = Some(page);
            break;
        };
        open.extend(is_open.then_some(page));
    }
    let exposure = match unanswered {
        Some(page) if open.is_empty() => {
            Finding::skipped(format!("{page} gave no answer, and is unchecked."))
        }
        None if open.is_empty() => Finding::good(
            "opens none of the web server's status pages to visitors. Other address rules are not tried.",
        ),
        _ => Finding::failure(
            format!(
                "shows {} to any visitor. If the web server ignores X-Forwarded-For, it takes every \
                 visitor for this node, and opens every page that the node may see.",
                list(open)
            ),
            "Give the web server the settings for visitors' addresses, above. If it has them, \
             allow that page only to your own addresses.",
        ),
    };
    let clock = clock
        .and_then(|clock| clocks::check_origin(clock, pool.reports.values().map(|it| it.clock)));
    [exposure].into_iter().map(|finding| finding.at(node)).chain(clock).collect()
}

async fn is_a_status_page(mut body: Incoming) -> bool {
    let mut top = Vec::new();
    while top.len() < MAX_BYTES_READ
        && let Some(Ok(frame)) = body.frame().await
    {
        top.extend(frame.into_data().unwrap_or_default());
    }
    let top = String::from_utf8_lossy(&top);
    STATUS_PHRASES.iter().any(|phrase| top.contains(phrase))
}

/// If the origin has a cache of its own, the response was sent `Age` seconds after its `Date`.
fn read_clock(response: &HeaderMap, asked: SystemTime) -> Option<clocks::ClockOffset> {
    let text = |name| response.get(name)?.to_str().ok();
    let age = text(AGE).and_then(|age| age.parse::<u32>().ok()).unwrap_or(0);
    let sent = httpdate::parse_http_date(text(DATE)?).ok()? + Duration::from_secs(age.into());
    let millis = |time: SystemTime| {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64
    };
    // `Date` is rounded down.
    Some(clocks::ClockOffset::measure(millis(asked), millis(sent) + 500, millis(SystemTime::now())))
}
