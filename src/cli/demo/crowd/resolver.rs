//! A visitor's resolver: it asks the DNS node over UDP, and keeps the answer for its TTL.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::cli::demo::site;

const ATTEMPTS: usize = 5;
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Resolver {
    server: SocketAddr,
    /// Locked across a query, so that visitors who come meanwhile share its answer.
    cached: Mutex<Option<Answer>>,
}

pub(crate) struct Answer {
    pub(crate) addresses: Vec<IpAddr>,
    expires: Instant,
}

impl Resolver {
    pub(crate) fn new(server: SocketAddr) -> Self {
        Self { server, cached: Mutex::new(None) }
    }

    /// The site's addresses, in the order that DNS gave them.
    pub(crate) async fn resolve(&self) -> Result<Vec<IpAddr>> {
        let mut cached = self.cached.lock().await;
        let answer = match cached.take() {
            Some(answer) if Instant::now() < answer.expires => answer,
            _ => ask(self.server).await?,
        };
        Ok(cached.insert(answer).addresses.clone())
    }
}

/// Asks `server` for the site's addresses, without any cache.
pub(crate) async fn ask(server: SocketAddr) -> Result<Answer> {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(format!("{}.", site::NAME))?, RecordType::A));
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    socket.connect(server).await?;

    let mut packet = [0; 512];
    for _ in 0..ATTEMPTS {
        socket.send(&query.to_vec()?).await?;
        if let Ok(length) = timeout(RETRY_AFTER, socket.recv(&mut packet)).await {
            let reply = Message::from_vec(&packet[..length?])?;
            ensure!(reply.metadata.id == query.metadata.id, "{server} answered another query");
            return read(&reply).with_context(|| format!("{server} gave no address"));
        }
    }
    bail!("{server} did not answer {ATTEMPTS} DNS queries")
}

fn read(reply: &Message) -> Option<Answer> {
    let ttl = reply.answers.iter().map(|record| record.ttl).min()?;
    Some(Answer {
        addresses: reply.answers.iter().filter_map(|record| record.data.ip_addr()).collect(),
        expires: Instant::now() + Duration::from_secs(ttl.into()),
    })
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::{RData, Record};

    use super::*;

    /// A resolver whose server answers 127.0.0.1, then 127.0.0.2, and so on.
    async fn resolver_given(ttl: u32) -> Resolver {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let resolver = Resolver::new(socket.local_addr().unwrap());
        tokio::spawn(async move {
            let mut packet = [0; 512];
            for number in 1..=255 {
                let (length, asker) = socket.recv_from(&mut packet).await.unwrap();
                let mut reply = Message::from_vec(&packet[..length]).unwrap().into_response();
                let address = RData::A(Ipv4Addr::new(127, 0, 0, number).into());
                reply.add_answer(Record::from_rdata(reply.queries[0].name.clone(), ttl, address));
                socket.send_to(&reply.to_vec().unwrap(), asker).await.unwrap();
            }
        });
        resolver
    }

    async fn pass(seconds: u64) {
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(seconds)).await;
        tokio::time::resume();
    }

    #[tokio::test]
    async fn an_answer_is_kept_for_its_ttl_and_no_longer() {
        let resolver = resolver_given(600).await;
        let first = resolver.resolve().await.unwrap();
        pass(500).await;
        assert_eq!(resolver.resolve().await.unwrap(), first);
        pass(100).await;
        assert_ne!(resolver.resolve().await.unwrap(), first);
    }
}
