//! Whether visitors who come by HTTPS will get through, once the site is diverted.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use floodway_overlay::SiteName;
use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};

use super::findings::Finding;
use super::handshake::Shown;
use super::{Patient, counted, list};
use crate::config::Site;

pub(super) const ADD_TLS: &str = "Give the site `tls: {acme: {email: ADDRESS}}`, or its own \
                                  certificate with `tls: {cert: FILE, key: FILE}`.";
const RENEW: &str = "Renew it, and copy it to every node that serves the site. \
                     With `tls.acme`, the nodes' logs say why that has not happened.";

/// A short-lived certificate gets a quarter of its life instead, by when its renewal is overdue.
const NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);

pub(super) async fn check(patient: &Patient<'_>, name: &SiteName) -> Vec<Finding> {
    let (site, port) = (&patient.config.sites[name], patient.config.ports.https);
    if !site.https {
        return vec![without_tls(name, site, port).await];
    }
    let at_nodes = patient.servers(name).map(async |node| {
        let finding = match first_shown(&node.addresses, port, name).await {
            Some(Ok(shown)) => judge(&shown, name, site),
            Some(Err(error)) => Finding::failure(
                format!("no certificate to show ({error})."),
                "With `tls.acme`, mend the delegation, and read in the nodes' logs how the order \
                 goes. Otherwise reload the node with a pool file that has the site's `tls`.",
            ),
            None => Finding::skipped("the certificate cannot be seen while the port is shut."),
        };
        finding.at(&node.name)
    });
    join_all(at_nodes).await
}

async fn first_shown(ips: &[IpAddr], port: u16, host: &SiteName) -> Option<io::Result<Shown>> {
    let all = join_all(ips.iter().map(|&ip| Shown::at((ip, port).into(), host))).await;
    all.into_iter().flatten().next()
}

fn judge(shown: &Shown, name: &SiteName, site: &Site) -> Finding {
    let (now, day) = (Timestamp::now(), |time: Timestamp| time.strftime("%F").to_string());
    let (left, until) = (shown.until.duration_since(now), day(shown.until));
    let lacking = list(std::iter::once(name).chain(&site.aliases).filter(|it| !shown.covers(it)));
    if left.is_negative() {
        Finding::failure(format!("the certificate expired on {until}."), RENEW)
    } else if now < shown.from {
        let problem = format!("the certificate is not valid until {}.", shown.from);
        Finding::failure(problem, "Check this machine's clock, or put the last certificate back.")
    } else if !lacking.is_empty() {
        Finding::failure(
            format!("the certificate is not for {lacking}, so browsers will refuse it."),
            "Have it issued for the site and all its aliases. \
             With `tls.acme`, each of them must be delegated to the pool.",
        )
    } else if left < NOTICE.min(shown.until.duration_since(shown.from) / 4) {
        let days = counted(usize::try_from(left.as_hours() / 24).unwrap_or(0) + 1, "day");
        Finding::warning(format!("the certificate expires within {days}, on {until}."), RENEW)
    } else if !shown.is_trusted() {
        Finding::warning(
            format!("the certificate is valid until {until}, but this machine does not trust it."),
            "Unless its authority is a private one, put the whole chain in `tls.cert`, \
             as in fullchain.pem.",
        )
    } else {
        Finding::good(format!("the certificate is valid until {until}."))
    }
}

/// A server that shows some other site's certificate has no HTTPS visitors for this one.
async fn without_tls(name: &SiteName, site: &Site, port: u16) -> Finding {
    let hosts = std::iter::once(name).chain(&site.aliases);
    let origin = site.origin.address().filter(|_| !site.origin.is_loopback());
    let addresses = BTreeSet::from_iter(site.direct.iter().copied().chain(origin));
    let tries = hosts.flat_map(|host| addresses.iter().map(move |&ip| (host, ip)));
    let answering = join_all(tries.map(async |(host, ip)| {
        Shown::at((ip, port).into(), host).await?.ok()?.covers(host).then_some((host, ip))
    }));
    match answering.await.into_iter().flatten().next() {
        Some((host, ip)) => Finding::failure(
            format!(
                "{host} answers HTTPS at {ip}, but the pool has no certificate for it. \
                 Every https:// link will fail while it is diverted."
            ),
            ADD_TLS,
        ),
        None if site.origin.is_https() => Finding::warning(
            "Its origin has a certificate for it, but the pool serves it only over HTTP.",
            ADD_TLS,
        ),
        None if addresses.is_empty() => {
            Finding::skipped("It has no `tls`, and no `direct` address at which to try HTTPS.")
        }
        None => Finding::good("It has no `tls`, and does not answer HTTPS directly either."),
    }
}
