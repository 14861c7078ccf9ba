//! A certificate that a node shows to visitors.

use std::ops::RangeInclusive;
use std::sync::Arc;

use jiff::Timestamp;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{SignatureAlgorithm, SignatureScheme};

use super::pem::{TlsError, certificates};

/// The crypto provider can also sign with P-521, but Chromium refuses that.
const SCHEMES: [SignatureScheme; 4] = [
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ED25519,
];

/// A certificate chain with the key that belongs to it.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    validity: RangeInclusive<Timestamp>,
}

/// Compares only the chains, since a chain determines its key.
impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.key.cert == other.key.cert
    }
}

impl Certificate {
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, TlsError> {
        let chain = certificates(chain)?;
        let validity = validity(&chain[0])?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| TlsError::NoKey)?;
        let key =
            aws_lc_rs::sign::any_supported_type(&key).map_err(|_| TlsError::UnsupportedKey)?;
        key.choose_scheme(&SCHEMES).ok_or(TlsError::UnsupportedKey)?;
        let certified = CertifiedKey::new(chain, key);
        match certified.keys_match() {
            Ok(()) => Ok(Self { key: Arc::new(certified), validity }),
            Err(rustls::Error::InconsistentKeys(_)) => Err(TlsError::Mismatch),
            Err(error) => Err(TlsError::BadCertificate(error.to_string())),
        }
    }

    /// Returns the period in which visitors accept the certificate.
    pub fn validity(&self) -> &RangeInclusive<Timestamp> {
        &self.validity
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

fn validity(leaf: &[u8]) -> Result<RangeInclusive<Timestamp>, TlsError> {
    let (_, leaf) = x509_parser::parse_x509_certificate(leaf)
        .map_err(|error| TlsError::BadCertificate(error.to_string()))?;
    // The end of the year 9999 means never (RFC 5280 §4.1.2.5), and is past what a timestamp holds.
    let [from, until] = [leaf.validity.not_before, leaf.validity.not_after]
        .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
    Ok(from..=until)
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
