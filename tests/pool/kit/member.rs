//! A client that has the pool's secret, and sends hand-written messages to an overlay port.
//!
//! It shares no code with the product, so it also stands for a node of another version.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use floodway_http::tls::crypto_provider;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;

use super::raw::with_deadlines;
use super::{Node, OVERLAY_PORT, Pool};

pub(crate) struct Member {
    config: ClientConfig,
    server_name: String,
}

pub(crate) struct OverlayConnection(pub(crate) StreamOwned<ClientConnection, TcpStream>);

impl Member {
    pub(crate) fn operator(pool: &Pool) -> Self {
        Self::certified(pool, "operator.floodway.invalid")
    }

    pub(crate) fn node(pool: &Pool, name: &str) -> Self {
        Self::certified(pool, &format!("{name}.node.floodway.invalid"))
    }

    fn certified(pool: &Pool, name: &str) -> Self {
        let secret = fs::read(pool.path("pool.secret")).unwrap();
        let derive = |what| blake3::derive_key(&format!("floodway link {what} v1"), &secret);
        let digest = blake3::Hash::from(derive("knock")).to_hex();
        // RFC 8410 §7.
        let head = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
        let seed = PrivatePkcs8KeyDer::from([&head[..], &derive("authority")].concat());
        let key = KeyPair::from_pkcs8_der_and_sign_algo(&seed, &rcgen::PKCS_ED25519).unwrap();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Floodway pool");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let authority = CertifiedIssuer::self_signed(params, key).unwrap();

        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new([name.into()]).unwrap().signed_by(&key, &authority);
        let mut roots = RootCertStore::empty();
        roots.add(authority.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(crypto_provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let config = builder.with_root_certificates(roots).with_client_auth_cert(
            vec![leaf.unwrap().into()],
            PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        );
        Self {
            config: config.unwrap(),
            server_name: format!("{}.pool.floodway.invalid", &digest[..32]),
        }
    }

    /// Sends the ClientHello, and waits for the node's first answer. A `purpose` is, for example,
    /// `control/1`.
    pub(crate) fn begin_handshake(
        &self,
        node: &Node,
        purpose: &str,
    ) -> io::Result<OverlayConnection> {
        let mut config = self.config.clone();
        config.alpn_protocols = vec![format!("floodway-{purpose}").into()];
        let name = self.server_name.clone().try_into().unwrap();
        let mut tls = ClientConnection::new(Arc::new(config), name).unwrap();
        let mut stream = with_deadlines(TcpStream::connect((node.ip, OVERLAY_PORT))?);
        tls.write_tls(&mut stream)?;
        stream.peek(&mut [0])?;
        Ok(OverlayConnection(StreamOwned::new(tls, stream)))
    }

    pub(crate) fn connect(&self, node: &Node, purpose: &str) -> io::Result<OverlayConnection> {
        let mut connection = self.begin_handshake(node, purpose)?;
        connection.0.flush()?;
        Ok(connection)
    }

    pub(crate) fn command(&self, node: &Node, command: &Value) -> io::Result<Value> {
        self.connect(node, "command/1")?.command(command)
    }
}

impl OverlayConnection {
    pub(crate) fn send(&mut self, message: &[u8]) -> io::Result<()> {
        let length = u32::try_from(message.len()).unwrap();
        self.0.write_all(&[&length.to_be_bytes(), message].concat())?;
        self.0.flush()
    }

    /// Sends a command, and returns the last reply, which is `done` or `refused`.
    pub(crate) fn command(&mut self, command: &Value) -> io::Result<Value> {
        self.send(command.to_string().as_bytes())?;
        loop {
            let mut length = [0; 4];
            self.0.read_exact(&mut length)?;
            let mut reply = vec![0; u32::from_be_bytes(length) as usize];
            self.0.read_exact(&mut reply)?;
            let reply: Value = serde_json::from_slice(&reply)?;
            if reply != "working" {
                return Ok(reply);
            }
        }
    }
}
