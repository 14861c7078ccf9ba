//! Which certificate authorities a node trusts when it connects to an origin.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::pem::{TlsError, certificates};
use super::{HTTP_1, crypto_provider};

/// Certificate authorities that are trusted for one origin, besides the system's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Authorities(pub Vec<CertificateDer<'static>>);

impl Authorities {
    pub fn from_pem(text: &str) -> Result<Self, TlsError> {
        let authorities = certificates(text)?;
        let mut roots = RootCertStore::empty();
        for authority in &authorities {
            roots.add(authority.clone()).map_err(|e| TlsError::BadCertificate(e.to_string()))?;
        }
        Ok(Self(authorities))
    }
}

/// Returns a TLS client that trusts the system's authorities and the `extra` ones.
pub(crate) fn connector(extra: &Authorities) -> TlsConnector {
    static SYSTEM: LazyLock<Vec<CertificateDer<'static>>> =
        LazyLock::new(|| rustls_native_certs::load_native_certs().certs);
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(SYSTEM.iter().chain(&extra.0).cloned());
    let mut config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![HTTP_1.into()];
    Arc::new(config).into()
}
