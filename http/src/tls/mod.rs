//! Certificates for visitors, and the authorities that vouch for origins.

use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use rustls::client::verify_server_name;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, SignatureAlgorithm, SignatureScheme};
use tokio_rustls::TlsConnector;

pub const H2: &[u8] = b"h2";
pub const HTTP_1: &[u8] = b"http/1.1";

/// The provider can also sign with P-521, which Chromium refuses.
const SCHEMES: [SignatureScheme; 4] = [
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ED25519,
];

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
pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    life: RangeInclusive<Timestamp>,
}

/// The chain fixes the key.
impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.key.cert == other.key.cert
    }
}

impl Certificate {
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, TlsError> {
        let chain = certificates(chain)?;
        let life = life(&chain[0])?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| TlsError::NoKey)?;
        let key =
            aws_lc_rs::sign::any_supported_type(&key).map_err(|_| TlsError::UnsupportedKey)?;
        key.choose_scheme(&SCHEMES).ok_or(TlsError::UnsupportedKey)?;
        let certified = CertifiedKey::new(chain, key);
        match certified.keys_match() {
            Ok(()) => Ok(Self { key: Arc::new(certified), life }),
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::Mismatch),
            Err(error) => Err(TlsError::BadCertificate(error.to_string())),
        }
    }

    /// From when until when visitors accept it.
    pub fn life(&self) -> &RangeInclusive<Timestamp> {
        &self.life
    }

    /// No browser takes a certificate with an Ed25519 key.
    pub fn suits_browsers(&self) -> bool {
        self.key.key.algorithm() != SignatureAlgorithm::ED25519
    }

    pub fn covers(&self, name: &str) -> bool {
        let leaf = self.key.end_entity_cert().and_then(ParsedCertificate::try_from);
        leaf.is_ok_and(|leaf| {
            ServerName::try_from(name).is_ok_and(|name| verify_server_name(&leaf, &name).is_ok())
        })
    }
}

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

fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| TlsError::BadCertificate(pem_fault(&error).into()))?;
    if found.is_empty() { Err(TlsError::NoCertificate) } else { Ok(found) }
}

/// The error's own text quotes the file, which may hold the key too.
fn pem_fault(error: &pem::Error) -> &'static str {
    match error {
        pem::Error::MissingSectionEnd { .. } => {
            "a BEGIN line has no END line, so the text is cut short or has lost its line breaks"
        }
        pem::Error::IllegalSectionStart { .. } => "a BEGIN line does not end in five dashes",
        _ => "the text between BEGIN and END is not Base64",
    }
}

fn life(leaf: &[u8]) -> Result<RangeInclusive<Timestamp>, TlsError> {
    let (_, leaf) = x509_parser::parse_x509_certificate(leaf)
        .map_err(|error| TlsError::BadCertificate(error.to_string()))?;
    // The end of the year 9999 means never (RFC 5280 §4.1.2.5), and is past what a timestamp holds.
    let [from, until] = [leaf.validity.not_before, leaf.validity.not_after]
        .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
    Ok(from..=until)
}

/// The one crypto provider of the whole program.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ::aws_lc_rs::rand::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

pub fn connector(extra: &Authorities) -> TlsConnector {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_browsers_refuse_is_refused() {
        let read = |algorithm| {
            let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
            let chain = rcgen::CertificateParams::default().self_signed(&key).unwrap();
            Certificate::from_pem(&chain.pem(), &key.serialize_pem())
        };
        assert!(read(&rcgen::PKCS_ECDSA_P384_SHA384).is_ok());
        assert!(matches!(read(&rcgen::PKCS_ECDSA_P521_SHA512), Err(TlsError::UnsupportedKey)));
    }

    #[test]
    fn an_error_never_quotes_a_key_that_shares_the_certificates_file() {
        let made = rcgen::generate_simple_self_signed(["a.org".to_owned()]).unwrap();
        let (chain, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        for (line_break, fault) in [
            (
                " ",
                "a BEGIN line has no END line, so the text is cut short or has lost its line breaks",
            ),
            ("\\n", "a BEGIN line does not end in five dashes"),
        ] {
            let both = chain.clone() + &key.replace('\n', line_break);
            let error = Certificate::from_pem(&both, &key).unwrap_err().to_string();
            assert_eq!(error, format!("it holds a damaged certificate: {fault}"));
        }
    }
}
