//! TLS, towards visitors and towards origins.
//!
//! - `certificate`: a chain and its key, which a node shows to visitors.
//! - `authorities`: whom a node trusts when it connects to an origin.
//! - `pem`: reads both from PEM text.

mod authorities;
mod certificate;
mod pem;

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};

pub use self::authorities::Authorities;
pub(crate) use self::authorities::connector;
pub use self::certificate::Certificate;
pub use self::pem::TlsError;

/// The protocols' names in ALPN.
pub const H2: &[u8] = b"h2";
pub const HTTP_1: &[u8] = b"http/1.1";

/// The one crypto provider of the whole program.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// Returns cryptographically secure random bytes.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ::aws_lc_rs::rand::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
