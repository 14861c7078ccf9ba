//! The TLS side of the benchmark's own visitors: their key exchange, and their session tickets.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use rustls::client::{
    ClientSessionStore, Resumption, Tls12ClientSessionValue, Tls13ClientSessionValue,
};
use rustls::crypto::aws_lc_rs::{self, cipher_suite, kx_group};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, NamedGroup, RootCertStore};
use tokio_rustls::TlsConnector;

use crate::environment::IDENTITY;

/// Lists a browser's groups, and sends a key share for `first`. Only AES-128-GCM is on offer, so that
/// no server's own preference changes the work.
pub(crate) fn connector(
    alpn: &str,
    first: NamedGroup,
    tickets: Arc<Tickets>,
) -> Result<TlsConnector> {
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
    let groups =
        [kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    provider.kx_groups = groups.into_iter().skip_while(|group| group.name() != first).collect();
    let mut roots = RootCertStore::empty();
    roots.add(IDENTITY.cert.der().clone())?;
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![alpn.into()];
    config.resumption = Resumption::store(tickets);
    Ok(TlsConnector::from(Arc::new(config)))
}

/// Tickets are either being collected or being spent, so none is spent where it was issued.
#[derive(Debug, Default)]
pub(crate) struct Tickets {
    pub(crate) is_collecting: AtomicBool,
    kept: Mutex<Vec<Tls13ClientSessionValue>>,
}

impl Tickets {
    pub(crate) fn count(&self) -> usize {
        self.kept.lock().map_or(0, |kept| kept.len())
    }
}

impl ClientSessionStore for Tickets {
    fn insert_tls13_ticket(&self, _: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        if let Some(mut kept) = self.kept.lock().ok().filter(|_| self.is_collecting.load(Relaxed)) {
            kept.push(ticket);
        }
    }

    fn take_tls13_ticket(&self, _: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        self.kept.lock().ok().filter(|_| !self.is_collecting.load(Relaxed))?.pop()
    }

    fn set_kx_hint(&self, _: ServerName<'static>, _: NamedGroup) {}

    fn kx_hint(&self, _: &ServerName<'_>) -> Option<NamedGroup> {
        None
    }

    fn set_tls12_session(&self, _: ServerName<'static>, _: Tls12ClientSessionValue) {}

    fn tls12_session(&self, _: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        None
    }

    fn remove_tls12_session(&self, _: &ServerName<'static>) {}
}
