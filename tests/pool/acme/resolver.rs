//! The resolver that the certificate authority asks. It stands for the parent zones. It asks every
//! DNS node, since a real resolver might ask any of them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, ResponseCode};
use parking_lot::Mutex;

pub(super) struct Resolver {
    pub(super) address: SocketAddr,
    pub(super) state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) servers: Vec<SocketAddr>,
    /// The challenges' names that no parent has delegated to the pool.
    pub(super) undelegated: BTreeSet<String>,
    /// For each question, its name and how many values each server had for it.
    pub(super) seen: Vec<(String, Vec<usize>)>,
}

impl Resolver {
    /// The resolver's thread ends soon after the result is dropped.
    pub(super) fn start(ip: IpAddr, servers: Vec<SocketAddr>) -> Self {
        let socket = socket(ip, Duration::from_millis(200));
        let address = socket.local_addr().expect("a bound socket");
        let state = Arc::new(Mutex::new(State { servers, ..State::default() }));
        let shared = Arc::downgrade(&state);
        thread::spawn(move || {
            let mut packet = [0; 4096];
            while let Some(state) = shared.upgrade() {
                if let Ok((length, asker)) = socket.recv_from(&mut packet)
                    && let Some(reply) = state.lock().resolve(ip, &packet[..length])
                {
                    let _ = socket.send_to(&reply, asker);
                }
            }
        });
        Self { address, state }
    }
}

impl State {
    /// Asks every server, and returns the answer with the fewest records.
    fn resolve(&mut self, ip: IpAddr, packet: &[u8]) -> Option<Vec<u8>> {
        let mut query = Message::from_vec(packet).ok()?;
        let name = query.queries.first()?.name.to_ascii().trim_end_matches('.').to_owned();
        if self.undelegated.contains(&name) {
            query.metadata.message_type = MessageType::Response;
            query.metadata.response_code = ResponseCode::NXDomain;
            return query.to_vec().ok();
        }
        let replies: Vec<_> = self.servers.iter().filter_map(|&to| ask(ip, to, packet)).collect();
        self.seen.push((name, replies.iter().map(|reply| reply.answers.len()).collect()));
        replies.iter().min_by_key(|reply| reply.answers.len())?.to_vec().ok()
    }
}

/// Returns `None` if the node is not running.
fn ask(from: IpAddr, server: SocketAddr, query: &[u8]) -> Option<Message> {
    let (socket, mut reply) = (socket(from, Duration::from_secs(5)), [0; 4096]);
    socket.connect(server).and_then(|()| socket.send(query)).ok()?;
    let length = socket.recv(&mut reply).ok()?;
    Message::from_vec(&reply[..length]).ok()
}

fn socket(ip: IpAddr, timeout: Duration) -> UdpSocket {
    let socket = UdpSocket::bind((ip, 0)).expect("a free port on loopback");
    socket.set_read_timeout(Some(timeout)).expect("a time-out that is not zero");
    socket
}
