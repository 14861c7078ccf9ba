//! `floodway peer`: a forward proxy on a visitor's machine, which shares one cache with its group.
//!
//! The peer itself is the crate `floodway_peer`. Here are its flags, sockets and credentials.

mod transport;

use std::future::pending;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use bytesize::ByteSize;
use clap::Args;
use floodway_overlay::names::Region;
use floodway_peer::proxy::Peer;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tracing::{info, warn};

use self::transport::PeerTransport;
use super::UsageError;
use crate::config::secret;
use crate::link::{self, Accepted, Credentials, Dialer, Identity, rpc};
use crate::process;
use crate::process::Signals;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// Where this machine's programs find the proxy
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:3128")]
    listen: SocketAddr,
    /// Where the other peers reach this one
    #[arg(long, value_name = "IP:PORT", value_parser = parse_peer_address)]
    overlay: SocketAddr,
    /// A file of 32 bytes or more, the same for the whole group
    #[arg(long, value_name = "FILE")]
    secret_file: PathBuf,
    /// The --overlay of any peer of the group; give several, in case one is away
    #[arg(long, value_name = "IP:PORT", value_parser = parse_peer_address)]
    join: Vec<SocketAddr>,
    /// The place that this machine is in, if the group spans several
    #[arg(long, value_name = "NAME")]
    region: Option<Region>,
    /// The most that it keeps in the temporary folder; one response may take half
    #[arg(long, value_name = "SIZE", default_value = "4GiB")]
    disk: ByteSize,
}

/// Runs until a signal ends it.
pub(crate) fn run(options: &Options) -> Result<()> {
    let unusable = |(problem, fix)| UsageError(format!("--secret-file: {problem}. {fix}"));
    let secret = secret::load(&options.secret_file).map_err(unusable)?;
    if let Some((problem, fix)) = secret::permissions_warning(&options.secret_file) {
        warn!("{problem}. {fix}");
    }
    if !options.listen.ip().is_loopback() {
        warn!("anyone who can reach {} can use this machine as a proxy", options.listen);
    }
    process::raise_descriptor_limit();
    process::on_threads(None, serve(options, &secret))?
}

async fn serve(options: &Options, secret: &[u8]) -> Result<()> {
    let mut signals = Signals::catch()?;
    let (visitors, others) =
        (bind(options.listen, "--listen").await?, bind(options.overlay, "--overlay").await?);
    // Peers must not be able to join a pool, even one that was given the same secret file.
    let secret = blake3::derive_key("floodway peer group v1", secret);
    let dialer = Dialer::new(&Credentials::new(&Identity::Node("peer".parse()?), &[secret])?, []);
    let callers = link::listen([others], &dialer, &Arc::default()).peer;

    let (region, transport) = (options.region.clone(), PeerTransport::new(dialer));
    let peer = Peer::new(options.overlay, region, &options.join, options.disk.as_u64(), transport);
    info!("set http_proxy=http://{}, and have others --join {}", options.listen, options.overlay);
    tokio::select! {
        () = peer.clone().serve(visitors) => bail!("the proxy has stopped, which is a bug"),
        () = serve_group(peer, callers) => bail!("the group has stopped, which is a bug"),
        _ = signals.until_stop() => info!("stopped"),
    }
    Ok(())
}

async fn serve_group(peer: Arc<Peer>, callers: mpsc::Receiver<Accepted>) {
    let answering = peer.clone();
    let answer = move |request: Bytes| {
        let peer = answering.clone();
        async move { peer.answer_peer(&request).await }
    };
    tokio::select! {
        () = rpc::answer_calls(callers, |_| pending(), answer) => {}
        () = peer.run_timers() => {}
    }
}

async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; give {flag} another address"))
}

fn parse_peer_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address: SocketAddr =
        text.parse().map_err(|_| "write an IP address and a port, as in 192.168.1.20:7947")?;
    match address.ip().is_unspecified() || address.port() == 0 {
        true => Err(
            "peers call each other at this, so write the machine's own address and a fixed port",
        ),
        false => Ok(address),
    }
}
