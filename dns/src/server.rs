//! What the UDP and TCP loops share: the catalog, and the count of replies.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use tokio::net::{TcpListener, UdpSocket};

use crate::respond::{Transport, respond};
use crate::{Catalog, tcp, udp};

/// Every code that a reply can have, spelt as `dig` does.
const CODES: [(ResponseCode, &str); 7] = [
    (ResponseCode::NoError, "NOERROR"),
    (ResponseCode::NXDomain, "NXDOMAIN"),
    (ResponseCode::Refused, "REFUSED"),
    (ResponseCode::ServFail, "SERVFAIL"),
    (ResponseCode::FormErr, "FORMERR"),
    (ResponseCode::NotImp, "NOTIMP"),
    (ResponseCode::BADVERS, "BADVERS"),
];

/// Answers from one catalog on any number of sockets. Cheap to clone.
#[derive(Clone)]
pub struct Server {
    catalog: Arc<Catalog>,
    replies: Arc<[(ResponseCode, IntCounter)]>,
}

impl Server {
    pub fn new(catalog: Arc<Catalog>, registry: &Registry) -> prometheus::Result<Self> {
        let about = Opts::new("floodway_dns_queries_total", "DNS queries, by their reply's code");
        let queries = IntCounterVec::new(about, &["rcode"])?;
        registry.register(Box::new(queries.clone()))?;
        let replies = CODES.map(|(code, label)| (code, queries.with_label_values(&[label])));
        Ok(Self { catalog, replies: replies.into() })
    }

    /// Answers until the future is dropped.
    pub async fn serve_udp(self, socket: UdpSocket) {
        udp::serve(self, socket).await;
    }

    /// Answers until the future is dropped, which also closes its connections.
    pub async fn serve_tcp(self, listener: TcpListener) {
        tcp::serve(self, listener, tcp::MAX_CONNECTIONS).await;
    }

    pub(crate) fn reply_to(&self, packet: &[u8], transport: Transport) -> Option<Vec<u8>> {
        let reply = respond(&self.catalog, packet, transport)?;
        if let Some((_, count)) = self.replies.iter().find(|(code, _)| *code == reply.code) {
            count.inc();
        }
        Some(reply.packet)
    }
}
