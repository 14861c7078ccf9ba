//! One visitor: finds the site, asks for a page, and checks what comes.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use http::StatusCode;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::resolver::Resolver;
use super::schedule::{PlannedVisit, RESOLVERS};
use crate::cli::demo::fetch;
use crate::cli::demo::site::{self, Page};

/// How long after arriving a visitor gives up.
const TIMEOUT: Duration = Duration::from_secs(10);

/// How visitors find the site.
pub(crate) enum Route {
    Direct(SocketAddr),
    Resolved { resolvers: Vec<Resolver>, port: u16 },
}

impl Route {
    pub(crate) fn through_dns(server: SocketAddr, port: u16) -> Self {
        Self::Resolved { resolvers: (0..RESOLVERS).map(|_| Resolver::new(server)).collect(), port }
    }

    pub(crate) async fn servers(&self, resolver: usize) -> Result<Vec<SocketAddr>> {
        match self {
            Self::Direct(server) => Ok(vec![*server]),
            Self::Resolved { resolvers, port } => {
                let addresses = resolvers[resolver].resolve().await?;
                Ok(addresses.into_iter().map(|ip| SocketAddr::new(ip, *port)).collect())
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub(crate) arrived: Duration,
    /// Counted from the scheduled arrival, so that it includes any delay in the demo itself.
    pub(crate) waited: Duration,
    pub(crate) outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Served { by: IpAddr, retried: bool },
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Failure {
    Unresolved,
    Unreachable,
    ErrorStatus,
    WrongBody,
    GaveUp,
}

impl Visit {
    /// The server that sent the right page, if any did.
    pub(crate) fn server(&self) -> Option<IpAddr> {
        match self.outcome {
            Outcome::Served { by, .. } => Some(by),
            Outcome::Failed(_) => None,
        }
    }
}

pub(crate) async fn visit(
    planned: PlannedVisit,
    start: Instant,
    route: &Route,
    sockets: &Semaphore,
) -> Visit {
    let due = start + planned.at;
    let attempt = async {
        let Ok(servers) = route.servers(planned.resolver).await else {
            return Outcome::Failed(Failure::Unresolved);
        };
        let _socket = sockets.acquire().await;
        load(planned.page, &servers).await
    };
    let outcome = timeout_at(due + TIMEOUT, attempt).await;
    let outcome = outcome.unwrap_or(Outcome::Failed(Failure::GaveUp));
    Visit { arrived: planned.at, waited: due.elapsed(), outcome }
}

/// If a connection fails, the next address is tried. An answer, good or bad, is final.
async fn load(page: &Page, servers: &[SocketAddr]) -> Outcome {
    for (tried, &server) in servers.iter().enumerate() {
        let Ok(response) = fetch::get(server, site::NAME, &page.path).await else { continue };
        return if response.status() != StatusCode::OK {
            Outcome::Failed(Failure::ErrorStatus)
        } else if *response.body() != page.body {
            Outcome::Failed(Failure::WrongBody)
        } else {
            Outcome::Served { by: server.ip(), retried: tried > 0 }
        };
    }
    Outcome::Failed(Failure::Unreachable)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use tokio::net::TcpSocket;

    use super::*;
    use crate::cli::demo::origin::Origin;

    const HERE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

    #[tokio::test]
    async fn a_visitor_who_is_refused_tries_the_next_address() {
        let (origin, not_listening) =
            (Origin::start(HERE).await.unwrap(), TcpSocket::new_v4().unwrap());
        not_listening.bind((HERE, 0).into()).unwrap();
        let (page, servers) =
            (&site::pages()[0], [not_listening.local_addr().unwrap(), origin.address()]);

        assert_eq!(load(page, &servers).await, Outcome::Served { by: HERE, retried: true });
        assert_eq!(load(page, &servers[1..]).await, Outcome::Served { by: HERE, retried: false });
        assert_eq!(load(page, &servers[..1]).await, Outcome::Failed(Failure::Unreachable));
    }

    #[tokio::test]
    async fn an_error_or_a_wrong_body_is_a_failure_and_is_not_tried_again() {
        let origin = Origin::start(HERE).await.unwrap();
        for (path, failure) in [("/", Failure::WrongBody), ("/missing", Failure::ErrorStatus)] {
            let page = Page { path: path.into(), body: "what the visitor expected".into() };
            assert_eq!(load(&page, &[origin.address(); 2]).await, Outcome::Failed(failure));
        }
        assert_eq!(origin.requests(), 2);
    }

    #[tokio::test]
    async fn a_late_start_counts_as_waiting() {
        let origin = Origin::start(HERE).await.unwrap();
        let planned = PlannedVisit { at: Duration::ZERO, page: &site::pages()[0], resolver: 0 };
        let late = Duration::from_secs(3);
        let route = Route::Direct(origin.address());
        let visit = visit(planned, Instant::now() - late, &route, &Semaphore::new(1)).await;
        assert!(visit.waited > late);
    }
}
