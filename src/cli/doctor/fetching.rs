//! Whether each node can fetch a site's front page, by the way that a visitor's request takes.
//!
//! The requests pass every cache, where a copy could cover for an origin that is long gone.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::{NodeId, SiteName};
use futures_util::future::join_all;
use http::header::{ACCEPT, HOST, LOCATION, USER_AGENT};
use http::{Request, Response, StatusCode, request, response};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use url::Url;

use super::certificates::ADD_TLS;
use super::findings::Finding;
use super::{Patient, origin, sharing};
use crate::cli::target::Page;
use crate::config::{Node, Site};
use crate::control::Command;
use crate::link::Purpose;
use crate::probe;

pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 10;
const LOOP_FIX: &str = "`origin` leads back to the pool. Write the web server's own address.";

/// The page at which the redirects end.
pub(super) struct Arrival {
    pub(super) page: Page,
    pub(super) head: response::Parts,
}

/// One node's way to one site.
struct Way<'a> {
    patient: &'a Patient<'a>,
    node: &'a NodeId,
    name: &'a SiteName,
    site: &'a Site,
}

pub(super) async fn check(patient: &Patient<'_>, name: &SiteName) -> Vec<Finding> {
    let site = &patient.config.sites[name];
    let way = |node| Way { patient, node, name, site };

    // Those that connect to the origin can say exactly what is wrong with it.
    let origin_clients =
        patient.config.origin_clients(site).filter(|node| patient.heard.contains_key(&node.name));
    let origin_clients = Vec::from_iter(origin_clients);
    let probes = join_all(
        origin_clients.iter().map(async |node| (&node.name, way(&node.name).probe().await)),
    );
    let stuck: Vec<_> = probes.await.into_iter().filter_map(|(n, it)| Some((n, it?))).collect();
    let is_stuck = |node: &Node| {
        stuck.iter().any(|&(stuck, _)| *stuck == node.name || Some(stuck) == site.shield())
    };
    let mut findings: Vec<_> = stuck.iter().map(|(node, it)| it.clone().at(node)).collect();

    let sound = origin_clients.iter().filter(|node| node.serves(site.shield()) && !is_stuck(node));
    findings.extend(
        join_all(sound.map(|node| origin::check(patient, &node.name, name))).await.concat(),
    );

    let servers: Vec<_> = patient.servers(name).filter(|node| !is_stuck(node)).collect();
    let visits = servers.iter().map(async |node| way(&node.name).visit(name).await);
    let mut first_arrival = None;
    for (node, outcome) in servers.iter().map(|node| &node.name).zip(join_all(visits).await) {
        let finding = outcome.map(|arrival| {
            first_arrival.get_or_insert((node, arrival));
            Finding::good("can fetch the front page.")
        });
        findings.push(finding.unwrap_or_else(|fault| fault).at(node));
    }
    let Some((node, arrival)) = first_arrival else {
        findings.push(Finding::skipped("Without the front page, its caching is unchecked."));
        return findings;
    };
    for alias in &site.aliases {
        findings.extend(way(node).visit(alias).await.err());
    }
    findings.push(sharing::check(patient, node, &arrival).await);
    findings
}

impl Way<'_> {
    async fn probe(&self) -> Option<Finding> {
        let command = Command::Probe { site: self.name.clone() };
        let trouble = self.patient.operator.ask::<Option<String>>(self.node, &command).await;
        let why = trouble.unwrap_or_else(|error| Some(format!("{error:#}")))?;
        let fix = if why.contains("508") {
            LOOP_FIX
        } else if why.contains("certificate") {
            "Give the web server a valid certificate for the site's name, \
             or name its authority in `origin_ca_file`."
        } else {
            "See that the web server is running and well, that `origin` has its address and port, \
             and that its firewall lets the pool in."
        };
        let problem =
            format!("cannot fetch from the origin {}: {why}.", self.site.origin.as_ref()?);
        Some(Finding::failure(problem, fix))
    }

    /// Comes by each scheme that the site has, and gives where the last has led.
    async fn visit(&self, host: &SiteName) -> Result<Arrival, Finding> {
        let plain = self.follow(&format!("http://{host}/")).await?;
        if self.site.https { self.follow(&format!("https://{host}/")).await } else { Ok(plain) }
    }

    async fn follow(&self, start: &str) -> Result<Arrival, Finding> {
        let mut page = Page::parse(self.patient.config, start).map_err(|error| {
            Finding::failure(error.0, "Give the site a name that a browser can ask for.")
        })?;
        let mut trail = Vec::new();
        loop {
            let head = self.get(&page).await?;
            let location = head.headers.get(LOCATION).filter(|_| head.status.is_redirection());
            let next = location.and_then(|to| page.url.join(to.to_str().ok()?).ok());
            let next = next.and_then(|url| Page::parse(self.patient.config, url.as_str()).ok());
            let Some(mut next) = next.filter(|next| next.site == *self.name) else {
                return self.judge(Arrival { page, head });
            };
            self.refuse_dead_end(&page.url, &mut next.url)?;
            trail.push(page.url);
            if trail.contains(&next.url) || trail.len() > MAX_REDIRECTS {
                return Err(circle(&trail, &next.url));
            }
            page = next;
        }
    }

    async fn get(&self, page: &Page) -> Result<response::Parts, Finding> {
        let url = (page.url.scheme(), page.url.host_str().unwrap_or_default(), page.target());
        let why = match timeout(PATIENCE, fetch(self.patient, self.node, url)).await {
            Ok(Ok(response)) => return Ok(response.into_parts().0),
            Ok(Err(error)) => format!("{error:#}"),
            Err(_) => format!("no answer in {} s", PATIENCE.as_secs()),
        };
        let fix = "Read the node's log, and see how long the web server takes over that page.";
        Err(Finding::failure(format!("cannot fetch {}: {why}.", page.url), fix))
    }

    /// Also drops a port of the pool's from `to`, so that one page has one URL.
    fn refuse_dead_end(&self, from: &Url, to: &mut Url) -> Result<(), Finding> {
        let (ports, is_https) = (self.patient.config.ports, to.scheme() == "https");
        if is_https && !self.site.https {
            let problem = format!("{from} redirects to {to}, but the pool has no certificate.");
            return Err(Finding::failure(problem, ADD_TLS));
        }
        if to.port().is_some_and(|port| port != if is_https { ports.https } else { ports.http }) {
            return Err(Finding::failure(
                format!("{from} redirects to {to}, a port that the pool does not serve."),
                "Keep the web server's own port out of its redirects. nginx: \
                 `port_in_redirect off;`. Apache: `UseCanonicalName Off`.",
            ));
        }
        let _ = to.set_port(None);
        Ok(())
    }

    fn judge(&self, arrival: Arrival) -> Result<Arrival, Finding> {
        let (url, status) = (&arrival.page.url, arrival.head.status);
        if let Some(refusal) = arrival.head.headers.get("floodway-refusal") {
            let refusal = refusal.to_str().unwrap_or_default();
            let problem = format!("cannot fetch {url}: {status} ({refusal}).");
            return Err(Finding::failure(problem, self.fix_for(refusal)));
        }
        let problem = format!("the origin answers {url} with {status}.");
        match status {
            StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS => Err(Finding::failure(
                problem,
                format!(
                    "Give the web server the settings for visitors' addresses, above. Exempt \
                     {FILL_ADDRESS} from its rate limits and bans, and let it see all public pages."
                ),
            )),
            _ if status.is_server_error() => {
                Err(Finding::failure(problem, "Read the web server's error log."))
            }
            _ if status.is_client_error() => Err(Finding::warning(
                problem,
                "If the site has a public front page, see that the web server knows the site by \
                 this name, at the port in `origin`.",
            )),
            _ => Ok(arrival),
        }
    }

    fn fix_for(&self, refusal: &str) -> String {
        match (refusal, self.site.shield()) {
            ("unpublished", _) => "Run `floodway publish`, or give the site an `origin`.".into(),
            ("not-in-release", _) => "Publish a folder that has an `index.html`.".into(),
            ("loop", _) => LOOP_FIX.into(),
            ("unknown-site", _) => "Give every node the same pool file, and reload it.".into(),
            ("origin-unreachable", Some(shield)) if shield != self.node => {
                format!("See that the shield, {shield}, is up, and that this node can hear it.")
            }
            _ => "See that the web server is well, and keeps up with `origin_limit`.".into(),
        }
    }
}

/// An origin that is asked over plain HTTP, and insists on HTTPS, sends an HTTPS visitor round.
fn circle(trail: &[Url], next: &Url) -> Finding {
    let start = trail.iter().position(|url| url == next).unwrap_or(trail.len() - 1);
    let round: Vec<_> = trail[start..].iter().chain([next]).map(Url::as_str).collect();
    let problem = format!("a redirect loop: {}.", round.join(" → "));
    if trail[start..].iter().all(|url| url.scheme() == "http") {
        return Finding::failure(problem, "Mend the web server's redirects.");
    }
    Finding::failure(
        format!("{problem} The origin seems to ignore X-Forwarded-Proto."),
        "Leave the redirect to the pool, with `tls.redirect: true`, and have the site take \
         `X-Forwarded-Proto: https` to mean HTTPS. Or start `origin` with https://.",
    )
}

/// Has `node` pass a request on to the origin, as it would an outsider's.
pub(super) async fn fetch(
    patient: &Patient<'_>,
    node: &NodeId,
    (scheme, host, target): (&str, &str, &str),
) -> Result<Response<Incoming>> {
    let request = Request::get(target)
        .header(HOST, host)
        .header("x-forwarded-proto", scheme)
        .header("x-forwarded-for", FILL_ADDRESS.to_string());
    send(patient.operator.dialer.dial(node, Purpose::Http).await?, request).await
}

/// Sends a request on a connection of its own.
pub(super) async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: request::Builder,
) -> Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = request.header(USER_AGENT, probe::AGENT).header(ACCEPT, "*/*");
    Ok(sender.send_request(request.body(Empty::<Bytes>::new())?).await?)
}
