//! Reads certificates from PEM text, and says what is wrong with text that cannot be used.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::{self, PemObject};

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

pub(super) fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| TlsError::BadCertificate(pem_fault(&error).into()))?;
    if found.is_empty() { Err(TlsError::NoCertificate) } else { Ok(found) }
}

/// Describes a PEM error. The error's own text would quote the file, which may hold the key too.
fn pem_fault(error: &pem::Error) -> &'static str {
    match error {
        pem::Error::MissingSectionEnd { .. } => {
            "a BEGIN line has no END line, so the text is cut short or has lost its line breaks"
        }
        pem::Error::IllegalSectionStart { .. } => "a BEGIN line does not end in five dashes",
        _ => "the text between BEGIN and END is not Base64",
    }
}
