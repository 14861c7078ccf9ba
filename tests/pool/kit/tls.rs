//! A certificate authority of the test's own, and HTTPS in front of the origin.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::{fs, io};

use floodway_http::tls::crypto_provider;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsAcceptor;

use super::node::Node;
use super::raw::with_deadlines;
use super::{HTTPS_PORT, Origin, Pool, RawConnection};

const FAR_OFF: i32 = 4000;

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "A test's authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// Writes the authority's own certificate into the pool's folder.
    pub(crate) fn write(&self, pool: &Pool, file: &str) {
        fs::write(pool.path(file), self.0.pem()).unwrap();
    }

    /// Writes `<stem>.crt` and `<stem>.key` into the pool's folder, for hosts with spaces between.
    pub(crate) fn certify(&self, pool: &Pool, hosts: &str, stem: &str) {
        self.certify_until(pool, hosts, stem, FAR_OFF);
    }

    pub(crate) fn certify_until(&self, pool: &Pool, hosts: &str, stem: &str, year: i32) {
        let (certificate, key) = self.issue(hosts, year);
        fs::write(pool.path(&format!("{stem}.crt")), certificate.pem()).unwrap();
        fs::write(pool.path(&format!("{stem}.key")), key.serialize_pem()).unwrap();
    }

    /// A visitor's HTTP/1.1 connection. Fails unless the node proves to be `host`.
    pub(crate) fn connect(&self, node: &Node, host: &str) -> io::Result<RawConnection> {
        Ok(RawConnection::over(&[], self.handshake(node, host, "http/1.1")?))
    }

    /// Begins TLS on a connection that is open already, such as a tunnel.
    pub(crate) fn secure(&self, connection: RawConnection, host: &str) -> RawConnection {
        let tls =
            ClientConnection::new(self.client("http/1.1"), host.to_owned().try_into().unwrap());
        RawConnection::over(&[], StreamOwned::new(tls.unwrap(), connection.into_stream()))
    }

    /// Like [`Self::connect`], for any ALPN `protocol`, which the test must then speak itself.
    pub(crate) fn handshake(
        &self,
        node: &Node,
        host: &str,
        protocol: &str,
    ) -> io::Result<StreamOwned<ClientConnection, TcpStream>> {
        let name = host.to_owned().try_into().unwrap();
        let mut tls = ClientConnection::new(self.client(protocol), name).unwrap();
        let mut stream = with_deadlines(TcpStream::connect((node.ip, HTTPS_PORT))?);
        while tls.is_handshaking() {
            tls.complete_io(&mut stream)?;
        }
        Ok(StreamOwned::new(tls, stream))
    }

    /// For a client that trusts this authority alone, and speaks `protocol` alone.
    pub(super) fn client(&self, protocol: &str) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(crypto_provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }

    fn server(&self, host: &str) -> TlsAcceptor {
        let (certificate, key) = self.issue(host, FAR_OFF);
        let (chain, key) =
            (vec![certificate.into()], PrivatePkcs8KeyDer::from(key.serialize_der()));
        let builder = ServerConfig::builder_with_provider(crypto_provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        Arc::new(builder.with_single_cert(chain, key.into()).unwrap()).into()
    }

    fn issue(&self, hosts: &str, until_year: i32) -> (Certificate, KeyPair) {
        let hosts: Vec<_> = hosts.split(' ').map(String::from).collect();
        let mut params = CertificateParams::new(hosts).unwrap();
        params.not_after = rcgen::date_time_ymd(until_year, 1, 1);
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap(), key)
    }
}

/// Takes TLS connections, and passes what is in them to the origin.
pub(crate) struct TlsFront {
    pub(crate) url: String,
    names: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl TlsFront {
    pub(crate) fn start(origin: &Origin, authority: &Authority, host: &str) -> Self {
        let (runtime, origin, acceptor) = (runtime(), origin.address, authority.server(host));
        let listener = runtime.block_on(TcpListener::bind((origin.ip(), 0))).unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        let names = Arc::<Mutex<_>>::default();
        let noted = Arc::clone(&names);
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(relay(acceptor.accept(stream), origin, noted.clone()));
            }
        });
        Self { url, names, _runtime: runtime }
    }

    /// The SNI of each handshake that succeeded.
    pub(crate) fn names_asked_for(&self) -> Vec<String> {
        self.names.lock().clone()
    }
}

async fn relay(
    handshake: tokio_rustls::Accept<tokio::net::TcpStream>,
    origin: SocketAddr,
    names: Arc<Mutex<Vec<String>>>,
) -> io::Result<(u64, u64)> {
    let mut secure = handshake.await?;
    names.lock().push(secure.get_ref().1.server_name().unwrap_or_default().into());
    let mut plain = tokio::net::TcpStream::connect(origin).await?;
    tokio::io::copy_bidirectional(&mut secure, &mut plain).await
}

/// Returns a runtime that keeps running while the test blocks.
pub(super) fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}
