//! What a web server gives away to the pool's addresses, and whether its clock is right.

use std::time::{Duration, SystemTime};

use floodway_overlay::{NodeId, SiteName};
use http::header::{AGE, DATE};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::fetching::{PATIENCE, fetch};
use super::findings::Finding;
use super::{Patient, clocks, list};

/// Pages that web servers are commonly set up to show only to their own machine, each with words
/// that tell it from a site's own page at that path.
const LOCAL_PAGES: [(&str, &str); 7] = [
    ("/server-status", "Apache Server Status"),
    ("/server-info", "Apache Server Information"),
    ("/nginx_status", "Active connections:"),
    ("/stub_status", "Active connections:"),
    ("/basic_status", "Active connections:"),
    ("/status", "process manager:"),
    ("/fpm-status", "process manager:"),
];
/// The words stand at the top.
const READ_AT_MOST: usize = 4 << 10;

/// `node` is one that connects to the origin itself.
pub(super) async fn check(patient: &Patient<'_>, node: &NodeId, site: &SiteName) -> Vec<Finding> {
    let scheme = if patient.config.sites[site].https { "https" } else { "http" };
    let (mut open, mut clock) = (Vec::new(), None);
    for (path, words) in LOCAL_PAGES {
        let asked = SystemTime::now();
        let visit = async {
            let response = fetch(patient, node, (scheme, site.as_str(), path)).await.ok()?;
            let (head, body) = response.into_parts();
            clock = clock.or(read_clock(&head.headers, asked));
            Some(head.status == StatusCode::OK && has_at_the_top(body, words).await)
        };
        let Ok(Some(is_open)) = timeout(PATIENCE, visit).await else {
            return vec![Finding::skipped(format!("{path} gave no answer, and is unchecked."))];
        };
        open.extend(is_open.then_some(path));
    }
    let exposure = if open.is_empty() {
        Finding::good("opens none of the web server's status pages to visitors.")
    } else {
        Finding::failure(
            format!(
                "shows {} to any visitor. If the web server ignores X-Forwarded-For, it takes every \
                 visitor for this node, and opens every page that the node may see.",
                list(open)
            ),
            "Give the web server the settings for visitors' addresses, above. If it has them, \
             allow that page only to your own addresses.",
        )
    };
    let clock = clock.and_then(clocks::check_origin);
    [exposure].into_iter().map(|finding| finding.at(node)).chain(clock).collect()
}

async fn has_at_the_top(mut body: Incoming, words: &str) -> bool {
    let mut top = Vec::new();
    while top.len() < READ_AT_MOST
        && let Some(Ok(frame)) = body.frame().await
    {
        top.extend(frame.into_data().unwrap_or_default());
    }
    String::from_utf8_lossy(&top).contains(words)
}

/// A response that has come through a cache of the origin's own is dated `Age` before it was sent.
fn read_clock(response: &HeaderMap, asked: SystemTime) -> Option<clocks::Reading> {
    let text = |name| response.get(name)?.to_str().ok();
    let age = text(AGE).and_then(|age| age.parse::<u32>().ok()).unwrap_or(0);
    let sent = httpdate::parse_http_date(text(DATE)?).ok()? + Duration::from_secs(age.into());
    let millis = |time: SystemTime| {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64
    };
    // `Date` is rounded down.
    Some(clocks::Reading::between(millis(asked), millis(sent) + 500, millis(SystemTime::now())))
}
