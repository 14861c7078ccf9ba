//! The crowd's resolver, which keeps an answer for its TTL and tries both name servers.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{RData, RecordType};
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::nodes::NAME_SERVERS;
use crate::world::World;

const TIMEOUT: Duration = Duration::from_millis(500);
/// Enough to outlast faults that strike both name servers at once.
const QUERIES: usize = 40;

#[derive(Default)]
pub(crate) struct Resolver(Mutex<BTreeMap<String, Arc<Entry>>>);

/// It is locked during a look-up, so that all who want the name wait for one query. A query for
/// each of them would meet the name servers' rate limit.
type Entry = tokio::sync::Mutex<Option<Answer>>;

struct Answer {
    addresses: Vec<Ipv4Addr>,
    expires: Instant,
}

impl Resolver {
    /// `rotation` says which name server is asked first, and which address is given first.
    pub(crate) async fn resolve(
        &self,
        world: &World,
        name: &str,
        rotation: usize,
    ) -> Vec<Ipv4Addr> {
        let entry = self.0.lock().entry(name.into()).or_default().clone();
        let mut answer = entry.lock().await;
        if answer.as_ref().is_none_or(|answer| answer.expires <= Instant::now()) {
            *answer = look_up(world, name, rotation).await;
        }
        let mut addresses = answer.as_ref().map_or(Vec::new(), |answer| answer.addresses.clone());
        let first = rotation % addresses.len().max(1);
        addresses.rotate_left(first);
        addresses
    }
}

async fn look_up(world: &World, name: &str, rotation: usize) -> Option<Answer> {
    for server in NAME_SERVERS.iter().cycle().skip(rotation % 2).take(QUERIES) {
        let asked = timeout(TIMEOUT, ask(world.nodes.named(server).host.address, name));
        let Ok(reply) = asked.await else { continue };
        let addresses = reply.answers.iter().filter_map(|record| match record.data {
            RData::A(address) => Some(address.0),
            _ => None,
        });
        let addresses = Vec::from_iter(addresses);
        let Some(first) = reply.answers.first() else {
            let code = reply.metadata.response_code;
            world.note_wrong(format!("{server} had no address for {name}: {code}"));
            continue;
        };
        let expires = Instant::now() + Duration::from_secs(first.ttl.into());
        return Some(Answer { addresses, expires });
    }
    None
}

/// Never ends if the server is not there.
async fn ask(server: Ipv4Addr, name: &str) -> Message {
    let mut query = Message::query();
    query.add_query(Query::query(format!("{name}.").parse().unwrap(), RecordType::A));
    let (socket, mut reply) = (UdpSocket::bind("0.0.0.0:0").await.unwrap(), [0; 512]);
    socket.send_to(&query.to_vec().unwrap(), (server, 53)).await.unwrap();
    let length = socket.recv(&mut reply).await.unwrap();
    Message::from_vec(&reply[..length]).unwrap()
}
