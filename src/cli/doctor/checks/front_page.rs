//! Whether each node can fetch a site's front page, by the same route as a visitor's request.
//!
//! The requests bypass every cache, since a cached copy could hide that the origin is down.

use std::time::Duration;

use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::names::{NodeId, SiteName};
use futures_util::future::join_all;
use http::header::LOCATION;
use http::{StatusCode, response};
use tokio::time::timeout;
use url::Url;

use super::certificates::ADD_TLS;
use super::{status_pages, visit};
use crate::cli::common::site_url::SiteUrl;
use crate::cli::doctor::clients::http::fetch_through;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::config::{Node, Site};
use crate::control::Command;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 10;
const LOOP_FIX: &str = "`origin` leads back to the pool. Write the web server's own address.";

/// The page at which the redirects end.
pub(crate) struct FrontPage {
    pub(crate) page: SiteUrl,
    pub(crate) head: response::Parts,
}

/// One site, as it is reached through one node.
struct SiteAtNode<'a> {
    pool: &'a LivePool<'a>,
    node: &'a NodeId,
    name: &'a SiteName,
    site: &'a Site,
}

pub(crate) async fn check(pool: &LivePool<'_>, name: &SiteName) -> Vec<Finding> {
    let site = &pool.config.sites[name];
    let at_node = |node| SiteAtNode { pool, node, name, site };

    // The nodes that connect to the origin can say exactly what is wrong with it.
    let clients =
        pool.config.origin_clients(site).filter(|node| pool.reports.contains_key(&node.name));
    let clients = Vec::from_iter(clients);
    let probes =
        join_all(clients.iter().map(async |node| (&node.name, at_node(&node.name).probe().await)));
    let failed: Vec<_> = probes.await.into_iter().filter_map(|(n, it)| Some((n, it?))).collect();
    let has_failed = |node: &Node| {
        failed.iter().any(|&(failed, _)| *failed == node.name || Some(failed) == site.shield())
    };
    let mut findings: Vec<_> = failed.iter().map(|(node, it)| it.clone().at(node)).collect();

    let working = clients.iter().filter(|node| node.serves(site.shield()) && !has_failed(node));
    findings.extend(
        join_all(working.map(|node| status_pages::check(pool, &node.name, name))).await.concat(),
    );

    let servers: Vec<_> = pool.servers(name).filter(|node| !has_failed(node)).collect();
    let visits = servers.iter().map(async |node| at_node(&node.name).visit(name).await);
    let mut first_fetched = None;
    for (node, outcome) in servers.iter().map(|node| &node.name).zip(join_all(visits).await) {
        let finding = outcome.map(|front_page| {
            first_fetched.get_or_insert((node, front_page));
            Finding::good("can fetch the front page.")
        });
        findings.push(finding.unwrap_or_else(|failure| failure).at(node));
    }
    let Some((node, front_page)) = first_fetched else {
        findings.push(Finding::skipped("Without the front page, its caching is unchecked."));
        return findings;
    };
    for alias in &site.aliases {
        findings.extend(at_node(node).visit(alias).await.err());
    }
    findings.extend(visit::check(pool, node, &front_page).await);
    findings
}

impl SiteAtNode<'_> {
    /// Has the node probe the origin. Returns a finding only if that fails.
    async fn probe(&self) -> Option<Finding> {
        let command = Command::Probe { site: self.name.clone() };
        let failure = self.pool.operator.ask::<Option<String>>(self.node, &command).await;
        let why = failure.unwrap_or_else(|error| Some(format!("{error:#}")))?;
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

    /// Fetches the front page over HTTP, and then over HTTPS if the site has it. Returns the last.
    async fn visit(&self, host: &SiteName) -> Result<FrontPage, Finding> {
        let over_http = self.follow(&format!("http://{host}/")).await?;
        if self.site.https { self.follow(&format!("https://{host}/")).await } else { Ok(over_http) }
    }

    async fn follow(&self, start: &str) -> Result<FrontPage, Finding> {
        let mut page = SiteUrl::parse(self.pool.config, start).map_err(|error| {
            Finding::failure(error.0, "Give the site a name that a browser can ask for.")
        })?;
        let mut visited = Vec::new();
        loop {
            let head = self.get(&page).await?;
            let location = head.headers.get(LOCATION).filter(|_| head.status.is_redirection());
            let next = location.and_then(|to| page.url.join(to.to_str().ok()?).ok());
            let next = next.and_then(|url| SiteUrl::parse(self.pool.config, url.as_str()).ok());
            let Some(mut next) = next.filter(|next| next.site == *self.name) else {
                return self.check_response(FrontPage { page, head });
            };
            self.check_redirect(&page.url, &mut next.url)?;
            visited.push(page.url);
            if visited.contains(&next.url) || visited.len() > MAX_REDIRECTS {
                return Err(redirect_loop(&visited, &next.url));
            }
            page = next;
        }
    }

    async fn get(&self, page: &SiteUrl) -> Result<response::Parts, Finding> {
        let url = (page.url.scheme(), page.url.host_str().unwrap_or_default(), page.target());
        let why = match timeout(TIMEOUT, fetch_through(self.pool.operator, self.node, url)).await {
            Ok(Ok(response)) => return Ok(response.into_parts().0),
            Ok(Err(error)) => format!("{error:#}"),
            Err(_) => format!("no answer in {} s", TIMEOUT.as_secs()),
        };
        let fix = "Read the node's log, and see how long the web server takes over that page.";
        Err(Finding::failure(format!("cannot fetch {}: {why}.", page.url), fix))
    }

    /// Fails if the pool does not serve the scheme or the port of `to`. Otherwise removes the port
    /// from `to`, so that one page has one URL.
    fn check_redirect(&self, from: &Url, to: &mut Url) -> Result<(), Finding> {
        let (ports, is_https) = (self.pool.config.ports, to.scheme() == "https");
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

    fn check_response(&self, front_page: FrontPage) -> Result<FrontPage, Finding> {
        let (url, status) = (&front_page.page.url, front_page.head.status);
        if let Some(refusal) = front_page.head.headers.get("floodway-refusal") {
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
            _ => Ok(front_page),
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

/// The usual cause is an origin that redirects to HTTPS, and that the pool asks over plain HTTP.
fn redirect_loop(visited: &[Url], next: &Url) -> Finding {
    let start = visited.iter().position(|url| url == next).unwrap_or(visited.len() - 1);
    let cycle: Vec<_> = visited[start..].iter().chain([next]).map(Url::as_str).collect();
    let problem = format!("a redirect loop: {}.", cycle.join(" → "));
    if visited[start..].iter().all(|url| url.scheme() == "http") {
        return Finding::failure(problem, "Mend the web server's redirects.");
    }
    Finding::failure(
        format!("{problem} The origin seems to ignore X-Forwarded-Proto."),
        "Leave the redirect to the pool, with `tls.redirect: true`, and have the site take \
         `X-Forwarded-Proto: https` to mean HTTPS. Or start `origin` with https://.",
    )
}
