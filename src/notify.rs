//! `notify`: tells an operator's URL when a site diverts or is released.
//!
//! Every node hears of a change, and the one that made it tells of it.

use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::{Event, NodeId, SiteName, SiteState};
use floodway_proxies::{Authorities, Origin};
use http::header::{CONTENT_TYPE, HOST, USER_AGENT};
use http::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::warn;
use url::{Position, Url};

use crate::node::{Events, Pool};
use crate::probing::AGENT;

/// Notices that may wait for an earlier one. They go in order, lest the last word be an old one.
const BACKLOG: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The pauses between attempts double from one second, to about four minutes in all.
const ATTEMPTS: u32 = 9;

pub(crate) async fn run(me: NodeId, pool: Pool, mut events: Events) {
    let (queue, mut queued) = mpsc::channel(BACKLOG);
    let listen = async move {
        while let Some(event) = events.next().await {
            if let Event::State { site, state, flipped_by: Some(node) } = event
                && node == me
                && queue.try_send(notice(&me, &site, &state)).is_err()
            {
                warn!("notify: {BACKLOG} notices are waiting, so the one about {site} is dropped");
            }
        }
    };
    let send = async {
        while let Some(notice) = queued.recv().await {
            if let Some(url) = &pool.config().notify {
                deliver(url, notice.to_string().into()).await;
            }
        }
    };
    tokio::join!(listen, send);
}

fn notice(me: &NodeId, site: &SiteName, state: &SiteState) -> Value {
    let (text, state, reason) = match state {
        SiteState::Diverted(why) => {
            (format!("{site} is diverted to the pool ({why})"), "diverted", Some(why))
        }
        SiteState::Direct => (format!("{site} is direct again"), "direct", None),
    };
    json!({
        "text": text,
        "site": site,
        "state": state,
        "reason": reason.map(|reason| &reason.name),
        "detail": reason.and_then(|reason| reason.detail.as_ref()),
        "node": me,
        "time": format!("{:.0}", jiff::Timestamp::now()),
    })
}

async fn deliver(url: &Url, body: Bytes) {
    for attempt in 1..=ATTEMPTS {
        let (problem, may_pass) = match post(url, body.clone()).await {
            Ok(status) if status.is_success() => return,
            Ok(status) => {
                (format!("it answered {status}"), matches!(status.as_u16(), 408 | 429 | 500..))
            }
            Err(error) => (format!("{error:#}"), true),
        };
        // The rest of a webhook's URL is its password.
        let host = authority(url);
        if !may_pass || attempt == ATTEMPTS {
            return warn!("notify: {host} took no notice: {problem}; check the URL");
        }
        if attempt == 1 {
            warn!("notify: {host} took no notice: {problem}; trying again");
        }
        sleep(Duration::from_secs(1 << (attempt - 1))).await;
    }
}

async fn post(url: &Url, body: Bytes) -> anyhow::Result<StatusCode> {
    let server = Origin {
        host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
        port: url.port_or_known_default().unwrap_or_default(),
        tls: (url.scheme() == "https").then(Authorities::default),
    };
    let request = Request::post(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, authority(url))
        .header(USER_AGENT, AGENT)
        .header(CONTENT_TYPE, "application/json")
        .body(body)?;
    Ok(timeout(TIMEOUT, server.call(&server.host, request)).await??)
}

fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}
