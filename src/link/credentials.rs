//! Certificates derived from the pool's secret, and what the other end's certificate proves.
//!
//! Every holder of the secret derives the same certificate authority, and signs itself a fresh
//! certificate with it. A TLS server shows its certificate before it sees the client's. So a
//! dialler must first ask for the *pool name*: a TLS server name (SNI) that is also derived from
//! the secret. A stranger gets one alert, and no certificate to read names from or to guess secrets
//! against.

use std::fmt;
use std::sync::Arc;

use anyhow::Context;
use floodway_overlay::names::NodeId;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{PrivatePkcs8KeyDer, ServerName};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig};
use tokio_rustls::TlsConnector;

use super::Purpose;

const NODE_SUFFIX: &str = ".node.floodway.invalid";
const OPERATOR_NAME: &str = "operator.floodway.invalid";

/// What precedes the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410 section 7).
const ED25519_PKCS8_HEAD: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Who is at one end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Node(NodeId),
    /// A command, run by someone who has the secret.
    Operator,
}

impl Identity {
    /// The other end of a finished handshake, as its verified certificate names it.
    pub(super) fn of_remote(session: &CommonState) -> Option<Self> {
        let leaf = webpki::EndEntityCert::try_from(session.peer_certificates()?.first()?).ok()?;
        leaf.valid_dns_names().find_map(|name| match name {
            OPERATOR_NAME => Some(Self::Operator),
            _ => name.strip_suffix(NODE_SUFFIX)?.parse().ok().map(Self::Node),
        })
    }

    fn certified_name(&self) -> String {
        match self {
            Self::Node(node) => format!("{node}{NODE_SUFFIX}"),
            Self::Operator => OPERATOR_NAME.to_owned(),
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(node) => write!(f, "node {node}"),
            Self::Operator => f.write_str("an operator's command"),
        }
    }
}

/// This process's proof of membership, and its means of checking others'.
#[derive(Clone)]
pub(crate) struct Credentials {
    server: Arc<ServerConfig>,
    client: ClientConfig,
    pool_name: ServerName<'static>,
    /// One for each secret that is accepted.
    pool_names: Vec<String>,
}

impl Credentials {
    /// Presents the first of `secrets`, and accepts any of them.
    pub(crate) fn new(identity: &Identity, secrets: &[impl AsRef<[u8]>]) -> anyhow::Result<Self> {
        let pool_names: Vec<_> = secrets.iter().map(|secret| pool_name(secret.as_ref())).collect();
        let authorities: Vec<_> =
            secrets.iter().map(|secret| authority(secret.as_ref())).collect::<Result<_, _>>()?;
        let mut roots = RootCertStore::empty();
        for authority in &authorities {
            roots.add(authority.der().clone())?;
        }

        let provider = floodway_http::tls::crypto_provider();
        let issuer = authorities.first().context("the pool has no secret")?;
        let leaf = Arc::new(issue(identity, &pool_names, issuer)?);
        Ok(Self {
            pool_name: pool_names[0].clone().try_into()?,
            pool_names: pool_names.clone(),
            client: client_config(&provider, roots.clone(), leaf.clone())?,
            server: Arc::new(server_config(&provider, roots, CertResolver { pool_names, leaf })?),
        })
    }

    /// Whether everyone whom `other` admits is admitted here too.
    pub(super) fn admits_all_of(&self, other: &Self) -> bool {
        other.pool_names.iter().all(|pool_name| self.pool_names.contains(pool_name))
    }

    pub(super) fn server(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    pub(super) fn has_pool_name(&self, hello: &ClientHello<'_>) -> bool {
        asks_for_any(&self.pool_names, hello)
    }

    pub(super) fn connector(&self, purpose: Purpose) -> TlsConnector {
        let mut config = self.client.clone();
        config.alpn_protocols = vec![purpose.alpn().to_vec()];
        Arc::new(config).into()
    }

    pub(super) fn pool_name(&self) -> ServerName<'static> {
        self.pool_name.clone()
    }

    /// The credentials of a stranger who has read a member's pool name off the wire.
    #[cfg(test)]
    pub(super) fn with_pool_name_of(self, member: &Self) -> Self {
        let mut client = member.client.clone();
        client.client_auth_cert_resolver = self.client.client_auth_cert_resolver.clone();
        Self { client, pool_name: member.pool_name(), ..self }
    }
}

/// Shows the certificate only to callers who ask for a pool name.
#[derive(Debug)]
struct CertResolver {
    pool_names: Vec<String>,
    leaf: Arc<CertifiedKey>,
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        asks_for_any(&self.pool_names, &hello).then(|| self.leaf.clone())
    }
}

fn asks_for_any(pool_names: &[String], hello: &ClientHello<'_>) -> bool {
    hello.server_name().is_some_and(|asked| pool_names.iter().any(|pool_name| pool_name == asked))
}

fn pool_name(secret: &[u8]) -> String {
    let digest = blake3::Hash::from(blake3::derive_key("floodway link knock v1", secret));
    format!("{}.pool.floodway.invalid", &digest.to_hex()[..32])
}

fn authority(secret: &[u8]) -> Result<CertifiedIssuer<'static, KeyPair>, rcgen::Error> {
    let seed = blake3::derive_key("floodway link authority v1", secret);
    let pkcs8 = PrivatePkcs8KeyDer::from([ED25519_PKCS8_HEAD, &seed].concat());
    let key = KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &rcgen::PKCS_ED25519)?;
    let mut params = never_expiring("Floodway pool", Vec::new())?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    CertifiedIssuer::self_signed(params, key)
}

fn issue(
    identity: &Identity,
    pool_names: &[String],
    issuer: &CertifiedIssuer<'_, KeyPair>,
) -> anyhow::Result<CertifiedKey> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let names = [&[identity.certified_name()], pool_names].concat();
    let certificate = never_expiring("Floodway member", names)?.signed_by(&key, issuer)?;
    Ok(CertifiedKey::new(vec![certificate.into()], aws_lc_rs::sign::any_eddsa_type(&key.into())?))
}

/// Valid at any time that a clock can show: a node with a wrong clock is still a member.
fn never_expiring(subject: &str, names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, subject);
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.not_after = rcgen::date_time_ymd(9999, 12, 31);
    Ok(params)
}

fn client_config(
    provider: &Arc<CryptoProvider>,
    roots: RootCertStore,
    leaf: Arc<CertifiedKey>,
) -> Result<ClientConfig, rustls::Error> {
    let mut config = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots)
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(leaf)));
    // rustls stores sessions by server name, and all nodes have the same pool name.
    config.resumption = Resumption::disabled();
    Ok(config)
}

fn server_config(
    provider: &Arc<CryptoProvider>,
    roots: RootCertStore,
    resolver: CertResolver,
) -> anyhow::Result<ServerConfig> {
    let members =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let mut config = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(members)
        .with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = Purpose::ALL.map(|purpose| purpose.alpn().to_vec()).into();
    config.send_tls13_tickets = 0;
    Ok(config)
}
