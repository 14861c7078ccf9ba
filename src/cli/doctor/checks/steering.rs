//! Whether a monitored site's visitors have somewhere to go, in calm times and in a crowd.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floodway_overlay::names::SiteName;
use floodway_overlay::roster::Role;
use futures_util::future::join_all;
use http::header::HOST;
use http::{Request, StatusCode};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::cli::doctor::clients::http::send;
use crate::cli::doctor::clients::is_local_failure;
use crate::cli::doctor::findings::Finding;
use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) async fn check(config: &Config, name: &SiteName) -> Vec<Finding> {
    let site = &config.sites[name];
    let Some(monitor) = &site.monitor else { return Vec::new() };
    // A node that serves the site has its ports checked already.
    let is_served = |ip: &IpAddr| {
        config.nodes.values().any(|node| node.addresses.contains(ip) && node.serves(site.shield()))
    };
    let direct = site.direct.iter().filter(|ip| !is_served(ip));
    let direct = direct
        .map(|&ip| check_direct_address((ip, config.ports.http).into(), name, &monitor.probe));
    join_all(direct).await.into_iter().chain(missing_role(config)).collect()
}

/// No answer is only a warning. If this machine is behind the same NAT as the server, it may be the
/// only one that gets none.
async fn check_direct_address(address: SocketAddr, site: &SiteName, target: &str) -> Finding {
    let request = Request::get(target).header(HOST, site.as_str());
    let visit = async { send(TcpStream::connect(address).await?, request).await };
    let why = match timeout(TIMEOUT, visit).await {
        Ok(Ok(head)) if head.status() == StatusCode::MISDIRECTED_REQUEST => {
            return Finding::failure(
                format!("In calm times DNS sends visitors to {address}, which does not serve it."),
                "If that is another site's shield, make it this one's too, by removing \
                 `monitor.access_log`. Or write the web server's public address in `direct`.",
            );
        }
        Ok(Ok(head)) if head.status().is_server_error() => format!("it answers {}", head.status()),
        Ok(Ok(_)) => return Finding::good(format!("It answers directly, at {address}.")),
        Ok(Err(error)) if error.downcast_ref().is_some_and(is_local_failure) => {
            return Finding::skipped(format!("This machine has no route to {}.", address.ip()));
        }
        Ok(Err(error)) => format!("{error:#}"),
        Err(_) => format!("no answer in {} s", TIMEOUT.as_secs()),
    };
    Finding::warning(
        format!("In calm times DNS sends visitors to {address}, which fails from here: {why}."),
        "Have the web server answer there, or write its public address in `direct`.",
    )
}

fn missing_role(config: &Config) -> Option<Finding> {
    let lacks = |role| config.with_role(role).next().is_none();
    if lacks(Role::Proxy) {
        let problem = "The pool has no proxy, so the site must carry any crowd alone.";
        Some(Finding::warning(problem, "Give some nodes the proxy role."))
    } else {
        let problem = "The pool has no DNS node, so diverting will move no visitor to the proxies.";
        lacks(Role::Dns).then(|| Finding::warning(problem, "Give two nodes the dns role."))
    }
}
