//! Visitors who come back to the waiting room, while the origin's one place is taken for good.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::StatusCode;
use http::header::SET_COOKIE;
use tokio::time::sleep;

use super::{Counts, Usage, wrk};
use crate::origin::{HANGING_PATH, Object};
use crate::server::Server;
use crate::visitor::{Protocol, Visitor};

const PAGE: Object = Object { is_cacheable: false, bytes: 1000, number: 0 };
const ACCEPT: (&str, &str) = ("Accept", "text/html,*/*;q=0.8");
/// A new ticket is due back after a second, and the line shows soon after that.
const PAUSE: Duration = Duration::from_millis(1100);

/// Fills the origin, and stands in line.
pub(super) async fn prepare(server: &Server) -> Result<()> {
    let mut visitor = Visitor::connect(server, Protocol::Plain).await?;
    visitor.fetch(PAGE).await?;
    tokio::spawn(
        async move { visitor.get(HANGING_PATH, &[("Cookie", "session=1")]).await.is_ok() },
    );
    sleep(PAUSE).await;
    let ticket = come(server, "").await?;
    for _ in 0..2 {
        sleep(PAUSE).await;
        come(server, &ticket).await?;
    }
    Ok(fs::write(server.file("ticket"), ticket)?)
}

pub(super) async fn check(server: &Server) -> Result<()> {
    come(server, &fs::read_to_string(server.file("ticket"))?).await.map(drop)
}

pub(super) async fn run(server: &Server, turn: Duration) -> Result<(Counts, Usage)> {
    let ticket = fs::read_to_string(server.file("ticket"))?;
    wrk::run_refused(server, &PAGE.path(), &[ACCEPT, ("Cookie", &ticket)], turn).await
}

/// Asks for the page, must get the waiting page, and returns the ticket.
async fn come(server: &Server, cookie: &str) -> Result<String> {
    let mut visitor = Visitor::connect(server, Protocol::Plain).await?;
    let response = visitor.get(&PAGE.path(), &[ACCEPT, ("Cookie", cookie)]).await?;
    ensure!(response.status() == StatusCode::SERVICE_UNAVAILABLE, "it got {}", response.status());
    let cookie = response.headers().get(SET_COOKIE).context("it got no ticket")?.to_str()?;
    Ok(cookie.split(';').next().unwrap_or(cookie).into())
}
