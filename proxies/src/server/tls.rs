//! The handshake with a visitor: which certificate, and which key exchange.

use std::io;
use std::sync::Arc;

use floodway_http::policy::url::host_name;
use floodway_http::tls::{H2, HTTP_1, crypto_provider};
use rustls::crypto::CryptoProvider;
use rustls::server::{self, ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{NamedGroup, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::session_tickets::Ticketer;
use crate::site::Sites;

pub(super) const ALL_PROTOCOLS: &[&[u8]] = &[H2, HTTP_1, b"http/1.0"];
pub(super) const HTTP_1_ONLY: &[&[u8]] = &[HTTP_1];

/// rustls ranks P-384 above X25519 and P-256, whatever key share the client has sent. Browsers list
/// P-384 last and send no share for it, so that costs them a HelloRetryRequest, and costs the node
/// several times the CPU. P-384 is therefore on offer only to a client that puts it first.
#[derive(Clone)]
pub(super) struct Acceptor {
    usual: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Acceptor {
    pub(super) fn new(sites: &Arc<Sites>, ticketer: &Arc<Ticketer>, protocols: &[&[u8]]) -> Self {
        let config = |provider: CryptoProvider| {
            let mut config = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()
                .expect("the provider has the default versions")
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(BySite(sites.clone())));
            config.alpn_protocols = protocols.iter().copied().map(Vec::from).collect();
            config.ticketer = ticketer.clone();
            Arc::new(config)
        };
        let whole = Arc::unwrap_or_clone(crypto_provider());
        let mut usual = whole.clone();
        usual.kx_groups.retain(|group| group.name() != NamedGroup::secp384r1);
        Self { usual: config(usual), with_p384: config(whole) }
    }

    pub(super) async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        self,
        stream: S,
    ) -> io::Result<TlsStream<S>> {
        let start = LazyConfigAcceptor::new(server::Acceptor::default(), stream).await?;
        let wants_p384 = prefers_p384(start.client_hello().named_groups().unwrap_or_default());
        start.into_stream(if wants_p384 { self.with_p384 } else { self.usual }).await
    }
}

fn prefers_p384(offered: &[NamedGroup]) -> bool {
    use NamedGroup::{X25519, secp256r1, secp384r1};
    offered.iter().find(|group| matches!(group, X25519 | secp256r1 | secp384r1)) == Some(&secp384r1)
}

/// Presents the certificate of the site that the visitor names.
struct BySite(Arc<Sites>);

impl ResolvesServerCert for BySite {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let hosts = self.0.hosts();
        let site = match hello.server_name() {
            Some(name) => &hosts.find(&host_name(name))?.site,
            // A client that names no site, such as a health check, gets the first.
            None => hosts
                .sites()
                .filter(|site| site.settings.certificate().is_some())
                .min_by_key(|site| &site.settings.name)?,
        };
        Some(site.settings.certificate()?.key.clone())
    }
}

impl std::fmt::Debug for BySite {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("BySite")
    }
}
