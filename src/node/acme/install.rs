//! Gives a node's HTTP side each site's newest certificate, and shows when that expires.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use floodway_http::tls::Certificate;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::acme::IssuedCertificate;
use floodway_proxies::site::Sites;
use jiff::Timestamp;
use prometheus::{IntGaugeVec, Opts, Registry, register_int_gauge_vec_with_registry};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::TICK;
use super::files::Follower;
use crate::config::Config;
use crate::node::pool::Pool;

const FILE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Installer {
    pool: Pool,
    served: Arc<Sites>,
    start: IntGaugeVec,
    expiry: IntGaugeVec,
    sites: BTreeMap<SiteName, Site>,
}

/// What is known of one site that this node serves over HTTPS.
#[derive(Default)]
struct Site {
    files: Follower,
    /// The pool's record that was last read.
    issued: Option<Arc<IssuedCertificate>>,
    /// A certificate that is not installed yet, and whether the log has said why.
    candidate: Option<Certificate>,
    is_explained: bool,
}

impl Installer {
    /// Installs the certificates from the node's ledger. Call it before accepting visitors.
    pub(crate) fn new(pool: Pool, served: Arc<Sites>, registry: &Registry) -> Result<Self> {
        let gauge = |name: &str, event: &str| {
            let about = format!("When the certificate that this node shows for a site {event}");
            register_int_gauge_vec_with_registry!(Opts::new(name, about), &["site"], registry)
        };
        let start = gauge("floodway_certificate_start_timestamp_seconds", "became valid")?;
        let expiry = gauge("floodway_certificate_expiry_timestamp_seconds", "expires")?;
        let mut installer = Self { pool, served, start, expiry, sites: BTreeMap::new() };
        installer.review(&installer.pool.config());
        Ok(installer)
    }

    /// Runs for ever.
    pub(crate) async fn run(mut self) {
        let mut files_due = Instant::now();
        loop {
            let config = self.pool.config();
            if Instant::now() >= files_due {
                self.read_files(&config).await;
                files_due = Instant::now() + FILE_PERIOD;
            }
            self.review(&config);
            sleep(TICK).await;
        }
    }

    async fn read_files(&mut self, config: &Config) {
        for (name, site) in &mut self.sites {
            let Some(paths) = config.sites.get(name).and_then(|it| it.pem.as_ref()) else {
                site.files = Follower::default();
                continue;
            };
            let to_read = paths.clone();
            let Ok(contents) = spawn_blocking(move || to_read.read()).await else { continue };
            if let Some(found) = site.files.take(paths, contents) {
                site.propose(name, found);
            }
        }
    }

    fn review(&mut self, config: &Config) {
        let is_ours = |name: &SiteName| {
            config.serves(self.pool.me(), name) && config.sites.get(name).is_some_and(|it| it.https)
        };
        for (name, _) in self.sites.extract_if(.., |name, _| !is_ours(name)) {
            // There is no series if the site never had a certificate.
            let _ = self.start.remove_label_values(&[name.as_str()]);
            let _ = self.expiry.remove_label_values(&[name.as_str()]);
        }
        for (name, settings) in config.sites.iter().filter(|(name, _)| is_ours(name)) {
            let site = self.sites.entry(name.clone()).or_default();
            let issued = settings.acme.as_ref().and_then(|acme| {
                // A site that used files until now may have an old record from a staging authority.
                self.pool.snapshot().sites.get(name)?.certificate.clone().filter(|issued| {
                    issued.was_ordered_for(&acme.terms)
                        || site.issued.is_some()
                        || !is_accepted(&self.served, name)
                })
            });
            // A reload that took `tls` away for an instant has lost the certificate.
            if issued != site.issued
                || self.served.certificate(name).is_none() && !site.is_explained
            {
                site.take_record(name, issued);
            }
            site.swap(name, &self.served);
            if let Some(shown) = self.served.certificate(name) {
                let (labels, life) = ([name.as_str()], shown.validity());
                self.start.with_label_values(&labels).set(life.start().as_second());
                self.expiry.with_label_values(&labels).set(life.end().as_second());
            }
        }
    }
}

impl Site {
    fn take_record(&mut self, name: &SiteName, issued: Option<Arc<IssuedCertificate>>) {
        if let Some(IssuedCertificate { bundle, .. }) = issued.as_deref() {
            let found = Certificate::from_pem(&bundle.chain, &bundle.key.0);
            self.propose(name, found.map_err(|why| format!("cannot use the pool's record: {why}")));
        }
        self.issued = issued;
    }

    fn propose(&mut self, name: &SiteName, found: Result<Certificate, String>) {
        self.is_explained = found.is_err();
        self.candidate = found.inspect_err(|why| warn!("{name} keeps its certificate: {why}")).ok();
    }

    /// A certificate that visitors accept is never replaced by one that they would refuse. One that
    /// is not valid yet is installed when it becomes valid.
    fn swap(&mut self, name: &SiteName, served: &Sites) {
        let present = served.certificate(name);
        let Some(candidate) =
            self.candidate.take().filter(|candidate| Some(candidate) != present.as_ref())
        else {
            return;
        };
        match defect(&candidate, name).filter(|_| is_accepted(served, name)) {
            Some(defect) => {
                if !std::mem::replace(&mut self.is_explained, true) {
                    warn!("{name} keeps its certificate: the new one {defect}");
                }
                self.candidate = Some(candidate);
            }
            None => {
                info!(
                    "{name} is served with a certificate valid until {}",
                    candidate.validity().end()
                );
                served.set_certificate(name, candidate);
            }
        }
    }
}

/// Whether visitors would refuse `candidate`, and accept what this node shows now.
pub(crate) fn is_worse(candidate: &Certificate, site: &SiteName, served: &Sites) -> bool {
    defect(candidate, site).is_some() && is_accepted(served, site)
}

fn is_accepted(served: &Sites, site: &SiteName) -> bool {
    served.certificate(site).is_some_and(|shown| defect(&shown, site).is_none())
}

fn defect(certificate: &Certificate, site: &SiteName) -> Option<String> {
    let (now, (from, until)) = (Timestamp::now(), certificate.validity().clone().into_inner());
    if now < from {
        Some(format!("is not valid until {from}"))
    } else if now > until {
        Some(format!("expired at {until}"))
    } else {
        (!certificate.covers(site.as_str())).then(|| "is for other names".into())
    }
}
