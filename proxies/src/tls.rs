//! Certificates for visitors, and the authorities that vouch for origins.

use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

/// Why PEM text cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("it holds no certificate; expected PEM text with BEGIN CERTIFICATE")]
    NoCertificate,
    #[error("it holds a damaged certificate: {0}")]
    BadCertificate(String),
    #[error("it holds no private key; expected PEM text with BEGIN PRIVATE KEY, and no passphrase")]
    NoKey,
    #[error("its key is not an RSA (2048 bits or more), ECDSA (P-256, P-384) or Ed25519 key")]
    UnsupportedKey,
    #[error("its key does not belong to the first certificate of the chain")]
    Mismatch,
}

/// A certificate chain with the key that belongs to it.
#[derive(Clone, Debug)]
pub struct Certificate(pub(crate) Arc<CertifiedKey>);

impl Certificate {
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, TlsError> {
        let chain = certificates(chain)?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| TlsError::NoKey)?;
        let key = ring::sign::any_supported_type(&key).map_err(|_| TlsError::UnsupportedKey)?;
        let certified = CertifiedKey::new(chain, key);
        match certified.keys_match() {
            Ok(()) => Ok(Self(Arc::new(certified))),
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::Mismatch),
            Err(error) => Err(TlsError::BadCertificate(error.to_string())),
        }
    }
}

/// Certificate authorities that are trusted for one origin, besides the system's.
#[derive(Clone, Debug, Default)]
pub struct Authorities(pub(crate) Vec<CertificateDer<'static>>);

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

fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| TlsError::BadCertificate(error.to_string()))?;
    if found.is_empty() { Err(TlsError::NoCertificate) } else { Ok(found) }
}
