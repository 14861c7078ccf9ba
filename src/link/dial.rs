//! Opens connections to nodes, and says why when it cannot.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use floodway_http::net::drain::LONGEST_PAUSE;
use floodway_overlay::names::NodeId;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rustls::AlertDescription::{AccessDenied, NoApplicationProtocol};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Credentials, Identity, Purpose, Stream};
use crate::config::Config;

/// For one address: two round trips across the world, and one lost SYN.
const TIMEOUT: Duration = Duration::from_secs(3);

/// For a visitor's request, once the kernel has accepted the connection. A node that restarts leaves
/// it in the backlog during its last pause, and while it starts again.
const BACKLOG_TIMEOUT: Duration = LONGEST_PAUSE.saturating_mul(2);

/// How long an attempt at one address runs before the next address is tried as well (RFC 8305
/// section 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error("the pool file gives no address for it")]
    Unlisted,
    #[error("{address} is unreachable: {cause}")]
    Unreachable { address: SocketAddr, cause: io::Error },
    #[error("{address} has another secret; give every node the same secret_file")]
    AnotherSecret { address: SocketAddr },
    #[error("{found} answers at {address}; check the addresses in the pool file")]
    AnotherNode { address: SocketAddr, found: Identity },
    #[error("{address} runs a version of Floodway that this one cannot talk to; upgrade the older")]
    AnotherVersion { address: SocketAddr },
}

impl DialError {
    fn at(address: SocketAddr, cause: io::Error) -> Self {
        use rustls::Error::{AlertReceived, InvalidCertificate};
        match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(AlertReceived(AccessDenied) | InvalidCertificate(_)) => {
                Self::AnotherSecret { address }
            }
            Some(AlertReceived(NoApplicationProtocol)) => Self::AnotherVersion { address },
            _ => Self::Unreachable { address, cause },
        }
    }

    /// Whether something answered but was not the right node, so that the operator must correct a
    /// setting.
    pub(crate) fn is_mismatch(&self) -> bool {
        !matches!(self, Self::Unlisted | Self::Unreachable { .. })
    }
}

/// Connects to the nodes of one pool. When the pool file changes, all clones change together.
#[derive(Clone)]
pub(crate) struct Dialer(watch::Sender<Arc<Members>>);

/// Whom the pool file says to trust, and their addresses.
pub(super) struct Members {
    pub(super) credentials: Credentials,
    pub(super) addresses: BTreeMap<NodeId, Vec<SocketAddr>>,
    pub(super) hosts: BTreeSet<IpAddr>,
}

impl Dialer {
    pub(crate) fn new(
        credentials: &Credentials,
        addresses: impl IntoIterator<Item = (NodeId, Vec<SocketAddr>)>,
    ) -> Self {
        let (credentials, addresses) = (credentials.clone(), BTreeMap::from_iter(addresses));
        let hosts = addresses.values().flatten().map(SocketAddr::ip).collect();
        Self(watch::Sender::new(Arc::new(Members { credentials, addresses, hosts })))
    }

    /// A dialer for the nodes of this pool file, which presents itself as `identity`.
    pub(crate) fn for_pool(config: &Config, identity: &Identity) -> anyhow::Result<Self> {
        let credentials = Credentials::new(identity, &Vec::from_iter(config.secrets.accepted()))?;
        let addresses = config.nodes.iter().map(|(name, node)| {
            let sockets =
                node.addresses.iter().map(|&ip| SocketAddr::new(ip, config.ports.overlay));
            (name.clone(), sockets.collect())
        });
        Ok(Self::new(&credentials, addresses))
    }

    /// Switches to the secrets and addresses of `newer`.
    pub(crate) fn follow(&self, newer: &Self) {
        self.0.send_replace(newer.members());
    }

    /// Ends when a connection with `other` that is made now can no longer be trusted: a secret has
    /// been withdrawn, or that node has changed its address or left the pool file.
    pub(crate) fn revoked(&self, other: &Identity) -> impl Future<Output = ()> + use<> {
        let (then, mut changes, other) = (self.members(), self.changes(), other.clone());
        async move {
            let is_revoked = |now: &Arc<Members>| {
                let has_moved = |node| now.addresses.get(node) != then.addresses.get(node);
                !now.credentials.admits_all_of(&then.credentials)
                    || matches!(&other, Identity::Node(node) if has_moved(node))
            };
            // This fails only when no dialer is left, and then the node is stopping anyway.
            let _ = changes.wait_for(is_revoked).await;
        }
    }

    /// Like [`Self::revoked`], for a caller whose identity is not known yet.
    pub(super) fn secret_withdrawn(&self) -> impl Future<Output = ()> + use<> {
        self.revoked(&Identity::Operator)
    }

    pub(super) fn members(&self) -> Arc<Members> {
        self.0.borrow().clone()
    }

    pub(super) fn changes(&self) -> watch::Receiver<Arc<Members>> {
        self.0.subscribe()
    }

    pub(crate) async fn dial(&self, node: &NodeId, purpose: Purpose) -> Result<Stream, DialError> {
        self.members().dial(node, purpose).await
    }

    /// Connects to whoever answers at that address and has the secret.
    pub(crate) async fn dial_address(
        &self,
        address: SocketAddr,
        purpose: Purpose,
    ) -> Result<Stream, DialError> {
        Ok(self.members().connect(address, purpose).await?.1)
    }
}

impl Members {
    /// Connects to the first of the node's addresses at which that node, and no other, answers.
    ///
    /// A TLS 1.3 client finishes its handshake before the server has checked the client's
    /// certificate. But the pool name is derived from the same secret, so a wrong secret fails
    /// here, and not on the first read.
    async fn dial(&self, node: &NodeId, purpose: Purpose) -> Result<Stream, DialError> {
        let mut untried = self.addresses.get(node).into_iter().flatten();
        let mut attempts = FuturesUnordered::new();
        let mut failure = DialError::Unlisted;
        loop {
            attempts.extend(untried.next().map(|&address| self.attempt(node, address, purpose)));
            tokio::select! {
                outcome = attempts.next() => match outcome {
                    Some(Ok(stream)) => return Ok(stream),
                    Some(Err(_)) if failure.is_mismatch() => {}
                    Some(Err(error)) => failure = error,
                    None => return Err(failure),
                },
                () = sleep(ATTEMPT_DELAY) => {}
            }
        }
    }

    async fn attempt(
        &self,
        node: &NodeId,
        address: SocketAddr,
        purpose: Purpose,
    ) -> Result<Stream, DialError> {
        let (found, stream) = self.connect(address, purpose).await?;
        match found {
            Identity::Node(found) if found == *node => Ok(stream),
            found => Err(DialError::AnotherNode { address, found }),
        }
    }

    async fn connect(
        &self,
        address: SocketAddr,
        purpose: Purpose,
    ) -> Result<(Identity, Stream), DialError> {
        self.handshake(address, purpose).await.map_err(|cause| DialError::at(address, cause))
    }

    async fn handshake(
        &self,
        address: SocketAddr,
        purpose: Purpose,
    ) -> io::Result<(Identity, Stream)> {
        let (began, late) = (Instant::now(), |_| io::ErrorKind::TimedOut);
        let socket =
            timeout_at(began + TIMEOUT, TcpStream::connect(address)).await.map_err(late)??;
        socket.set_nodelay(true)?;
        purpose.set_keepalive(&socket)?;
        let connector = self.credentials.connector(purpose);
        let limit = if purpose == Purpose::Http { BACKLOG_TIMEOUT } else { TIMEOUT };
        let handshake = connector.connect(self.credentials.pool_name(), socket);
        let stream = timeout_at(began + limit, handshake).await.map_err(late)??;
        let found = Identity::of_remote(stream.get_ref().1)
            .ok_or_else(|| io::Error::other("its certificate names no node"))?;
        Ok((found, stream.into()))
    }
}
