//! Pebble, Let's Encrypt's ACME server for tests, on the test's own loopback network.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::tls::crypto_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::{Value, json};

use crate::kit::{Authority, HTTPS_PORT, Node, Pool, Process, until};

const ACME_PORT: u16 = 14001;
const MANAGEMENT_PORT: u16 = 14002;

/// For a site's `tls`. [`prepare`] puts the test's own address in it.
pub(super) const ACME: &str =
    "acme: {email: admin@example.test, directory: 'https://127.0.0.1:1/dir', ca_file: ca.pem}";

pub(super) fn address(pool: &Pool) -> SocketAddr {
    SocketAddr::new(pool.origin.address.ip(), ACME_PORT)
}

/// Points the pool file at where the authority will be, and writes the files of its HTTPS port.
pub(super) fn prepare(pool: &Pool) -> SocketAddr {
    let (address, authority) = (address(pool), Authority::new());
    let text = fs::read_to_string(pool.path("floodway.yaml")).unwrap();
    let text = text.replace("127.0.0.1:1/", &format!("{address}/"));
    fs::write(pool.path("floodway.yaml"), text).unwrap();
    authority.write(pool, "ca.pem");
    authority.certify(pool, &address.ip().to_string(), "pebble");
    address
}

pub(super) struct Pebble {
    /// The root of the certificates that it issues. Each start makes a new root, and forgets every
    /// account.
    root: String,
    log: PathBuf,
    _process: Process,
}

impl Pebble {
    /// `settings` are more keys of its configuration.
    pub(super) fn start(pool: &Pool, resolver: SocketAddr, mut settings: Value) -> Self {
        let ip = pool.origin.address.ip();
        settings["listenAddress"] = json!(SocketAddr::new(ip, ACME_PORT));
        settings["managementListenAddress"] = json!(SocketAddr::new(ip, MANAGEMENT_PORT));
        settings["certificate"] = json!(pool.path("pebble.crt"));
        settings["privateKey"] = json!(pool.path("pebble.key"));
        fs::write(pool.path("pebble.json"), json!({"pebble": settings}).to_string()).unwrap();

        let (log, mut command) = (pool.path("pebble.log"), Command::new("pebble"));
        let output = File::create(&log).unwrap();
        command.arg("-strict").arg("-config").arg(pool.path("pebble.json"));
        command.arg("-dnsserver").arg(resolver.to_string());
        // Turns off its random delays and refusals, which would make each run differ.
        command.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]);
        command.env("PEBBLE_AUTHZREUSE", "100").stdout(output.try_clone().unwrap()).stderr(output);
        let process = Process::spawn(&mut command);

        let (ca, mut root) = (fs::read_to_string(pool.path("ca.pem")).unwrap(), None);
        until("pebble listens", || {
            root = fetch_root(&ca, ip).ok().filter(|_| TcpStream::connect((ip, ACME_PORT)).is_ok());
            root.is_some()
        });
        Self { root: root.unwrap(), log, _process: process }
    }

    /// Whether a visitor who trusts this authority alone accepts the node as `host`.
    pub(super) fn vouches_for(&self, node: &Node, host: &str) -> bool {
        connect(&self.root, (node.ip, HTTPS_PORT).into(), host).is_ok()
    }

    pub(super) fn certificates(&self) -> usize {
        self.times_logged("Issued certificate serial")
    }

    pub(super) fn orders(&self) -> usize {
        self.times_logged("Added order")
    }

    pub(super) fn accounts(&self) -> usize {
        self.times_logged("accounts in memory")
    }

    fn times_logged(&self, words: &str) -> usize {
        fs::read_to_string(&self.log).unwrap().matches(words).count()
    }
}

impl Drop for Pebble {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("── pebble\n{}", fs::read_to_string(&self.log).unwrap_or_default());
        }
    }
}

fn fetch_root(ca: &str, ip: IpAddr) -> io::Result<String> {
    let mut stream = connect(ca, (ip, MANAGEMENT_PORT).into(), &ip.to_string())?;
    stream.write_all(b"GET /roots/0 HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response.split_once("\r\n\r\n").unwrap().1.into())
}

fn connect(root: &str, server: SocketAddr, host: &str) -> io::Result<impl Read + Write + use<>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(root.as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(crypto_provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
    let mut tls = ClientConnection::new(config, host.to_owned().try_into().unwrap()).unwrap();
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(Duration::from_secs(40)))?;
    while tls.is_handshaking() {
        tls.complete_io(&mut stream)?;
    }
    Ok(StreamOwned::new(tls, stream))
}
