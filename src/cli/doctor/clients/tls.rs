//! Fetches the certificate that a server presents to a visitor, whether or not it is valid.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use floodway_http::tls::crypto_provider;
use floodway_overlay::names::SiteName;
use jiff::Timestamp;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const TIMEOUT: Duration = Duration::from_secs(5);

/// A certificate and its chain, as a server sent them.
pub(crate) struct ServedCertificate {
    chain: Vec<CertificateDer<'static>>,
    pub(crate) from: Timestamp,
    pub(crate) until: Timestamp,
}

impl ServedCertificate {
    /// Returns `None` if nothing listens there, and an error if the server presents no certificate.
    pub(crate) async fn at(address: SocketAddr, host: &SiteName) -> Option<io::Result<Self>> {
        let stream = timeout(TIMEOUT, TcpStream::connect(address)).await.ok()?.ok()?;
        let served = timeout(TIMEOUT, Self::over(stream, host)).await;
        Some(served.unwrap_or_else(|elapsed| Err(elapsed.into())))
    }

    async fn over(stream: TcpStream, host: &SiteName) -> io::Result<Self> {
        let config = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AcceptAnyCertificate))
            .with_no_client_auth();
        let name = ServerName::try_from(host.to_string()).map_err(io::Error::other)?;
        let secured = TlsConnector::from(Arc::new(config)).connect(name, stream).await?;
        let chain = secured.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let leaf = chain.first().ok_or_else(|| io::Error::other("its chain is empty"))?;
        let (_, leaf) = x509_parser::parse_x509_certificate(leaf).map_err(io::Error::other)?;
        let [from, until] = [leaf.validity.not_before, leaf.validity.not_after]
            .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
        Ok(Self { chain, from, until })
    }

    pub(crate) fn covers(&self, host: &SiteName) -> bool {
        let name = ServerName::try_from(host.as_str());
        let leaf = ParsedCertificate::try_from(&self.chain[0]);
        name.is_ok_and(|name| leaf.is_ok_and(|leaf| verify_server_name(&leaf, &name).is_ok()))
    }

    /// Whether its chain leads to one of this machine's authorities.
    pub(crate) fn is_trusted(&self) -> bool {
        static ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        });
        let algorithms = crypto_provider().signature_verification_algorithms.all;
        ParsedCertificate::try_from(&self.chain[0]).is_ok_and(|leaf| {
            let (rest, now) = (&self.chain[1..], UnixTime::now());
            verify_server_cert_signed_by_trust_anchor(&leaf, &ROOTS, rest, now, algorithms).is_ok()
        })
    }
}

/// Lets any handshake finish, so that the certificate can be checked afterwards. Nothing is ever
/// sent or read over such a connection.
#[derive(Debug)]
struct AcceptAnyCertificate;

impl ServerCertVerifier for AcceptAnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        crypto_provider().signature_verification_algorithms.supported_schemes()
    }
}
