//! Certificates derived from the pool's secret, and what a peer's certificate proves.
//!
//! Every holder of the secret derives the same certificate authority, and signs itself a fresh
//! certificate with it. A TLS server shows its certificate before it sees the client's, so a
//! dialler must first *knock*: ask for a server name that is also derived from the secret. A
//! stranger gets one alert, and no certificate to read names from or to guess secrets against.

use std::fmt;
use std::sync::Arc;

use anyhow::Context;
use floodway_overlay::NodeId;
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
    pub(super) fn of_peer(session: &CommonState) -> Option<Self> {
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
    knock: ServerName<'static>,
    /// One for each secret that is accepted.
    knocks: Vec<String>,
}

impl Credentials {
    /// Presents the first of `secrets`, and accepts any of them.
    pub(crate) fn new(identity: &Identity, secrets: &[impl AsRef<[u8]>]) -> anyhow::Result<Self> {
        let knocks: Vec<_> = secrets.iter().map(|secret| knock(secret.as_ref())).collect();
        let authorities: Vec<_> =
            secrets.iter().map(|secret| authority(secret.as_ref())).collect::<Result<_, _>>()?;
        let mut roots = RootCertStore::empty();
        for authority in &authorities {
            roots.add(authority.der().clone())?;
        }

        let provider = floodway_http::tls::crypto_provider();
        let issuer = authorities.first().context("the pool has no secret")?;
        let leaf = Arc::new(issue(identity, &knocks, issuer)?);
        Ok(Self {
            knock: knocks[0].clone().try_into()?,
            knocks: knocks.clone(),
            client: client_config(&provider, roots.clone(), leaf.clone())?,
            server: Arc::new(server_config(&provider, roots, Door { knocks, leaf })?),
        })
    }

    /// Whether everyone whom `other` admits is admitted here too.
    pub(super) fn admits_all_of(&self, other: &Self) -> bool {
        other.knocks.iter().all(|knock| self.knocks.contains(knock))
    }

    pub(super) fn server(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    pub(super) fn is_knock(&self, hello: &ClientHello<'_>) -> bool {
        is_among(&self.knocks, hello)
    }

    pub(super) fn connector(&self, purpose: Purpose) -> TlsConnector {
        let mut config = self.client.clone();
        config.alpn_protocols = vec![purpose.protocol().to_vec()];
        Arc::new(config).into()
    }

    pub(super) fn knock(&self) -> ServerName<'static> {
        self.knock.clone()
    }

    /// What someone has who read a member's knock off the wire.
    #[cfg(test)]
    pub(super) fn overhearing(self, member: &Self) -> Self {
        let mut client = member.client.clone();
        client.client_auth_cert_resolver = self.client.client_auth_cert_resolver.clone();
        Self { client, knock: member.knock(), ..self }
    }
}

/// Shows the certificate only to those who knock.
#[derive(Debug)]
struct Door {
    knocks: Vec<String>,
    leaf: Arc<CertifiedKey>,
}

impl ResolvesServerCert for Door {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        is_among(&self.knocks, &hello).then(|| self.leaf.clone())
    }
}

fn is_among(knocks: &[String], hello: &ClientHello<'_>) -> bool {
    hello.server_name().is_some_and(|asked| knocks.iter().any(|knock| knock == asked))
}

fn knock(secret: &[u8]) -> String {
    let digest = blake3::Hash::from(blake3::derive_key("floodway link knock v1", secret));
    format!("{}.pool.floodway.invalid", &digest.to_hex()[..32])
}

fn authority(secret: &[u8]) -> Result<CertifiedIssuer<'static, KeyPair>, rcgen::Error> {
    let seed = blake3::derive_key("floodway link authority v1", secret);
    let pkcs8 = PrivatePkcs8KeyDer::from([ED25519_PKCS8_HEAD, &seed].concat());
    let key = KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &rcgen::PKCS_ED25519)?;
    let mut params = timeless("Floodway pool", Vec::new())?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    CertifiedIssuer::self_signed(params, key)
}

fn issue(
    identity: &Identity,
    knocks: &[String],
    issuer: &CertifiedIssuer<'_, KeyPair>,
) -> anyhow::Result<CertifiedKey> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let names = [&[identity.certified_name()], knocks].concat();
    let certificate = timeless("Floodway member", names)?.signed_by(&key, issuer)?;
    Ok(CertifiedKey::new(vec![certificate.into()], aws_lc_rs::sign::any_eddsa_type(&key.into())?))
}

/// Valid at any time that a clock can show: a node with a wrong clock is still a member.
fn timeless(subject: &str, names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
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
    // Sessions are filed by server name, and all nodes answer to the same knock.
    config.resumption = Resumption::disabled();
    Ok(config)
}

fn server_config(
    provider: &Arc<CryptoProvider>,
    roots: RootCertStore,
    door: Door,
) -> anyhow::Result<ServerConfig> {
    let members =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let mut config = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(members)
        .with_cert_resolver(Arc::new(door));
    config.alpn_protocols = Purpose::ALL.map(|purpose| purpose.protocol().to_vec()).into();
    config.send_tls13_tickets = 0;
    Ok(config)
}
