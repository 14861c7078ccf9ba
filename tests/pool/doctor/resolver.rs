//! A resolver, or a parent zone's server, that knows only what a test has told it.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::{io, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::NS;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use parking_lot::Mutex;

use crate::kit::{Pool, SITE};

pub(super) struct Resolver {
    pub(super) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    records: Vec<Record>,
    /// Questions at or below the name get this code.
    failure: Option<(Name, ResponseCode)>,
    refers: bool,
}

pub(super) fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

impl Resolver {
    pub(super) fn start(pool: &Pool) -> Self {
        Self::bind((pool.origin.address.ip(), 0).into(), State::default()).unwrap()
    }

    /// Starts a parent zone's server, which sends all its records as a referral. It needs port 53,
    /// since NS records cannot name a port.
    pub(super) fn parent(pool: &Pool) -> io::Result<Self> {
        Self::bind(
            (pool.origin.address.ip(), 53).into(),
            State { refers: true, ..State::default() },
        )
    }

    fn bind(address: SocketAddr, state: State) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        let server = Self { address: socket.local_addr()?, state: Arc::new(state.into()) };
        let state = server.state.clone();
        thread::spawn(move || {
            let mut packet = [0; 512];
            while let Ok((length @ 1.., asker)) = socket.recv_from(&mut packet) {
                let reply = state.lock().reply(Message::from_vec(&packet[..length]).unwrap());
                socket.send_to(&reply.to_vec().unwrap(), asker).unwrap();
            }
        });
        Ok(server)
    }

    /// Replaces all records with these name servers and this address for [`SITE`].
    pub(super) fn delegate(&self, servers: &[(&str, IpAddr)], address: IpAddr) {
        self.state.lock().records.clear();
        for &(server, ip) in servers {
            self.add_server(SITE, &format!("{server}.{SITE}"), ip);
        }
        self.add(SITE, address.into());
    }

    pub(super) fn add_server(&self, zone: &str, server: &str, ip: IpAddr) {
        self.add(zone, RData::NS(NS(name(server))));
        self.add(server, ip.into());
    }

    pub(super) fn add(&self, owner: &str, data: RData) {
        self.state.lock().records.push(Record::from_rdata(name(owner), 60, data));
    }

    pub(super) fn fail(&self, zone: &str, code: ResponseCode) {
        self.state.lock().failure = Some((name(zone), code));
    }
}

impl Drop for Resolver {
    /// An empty packet ends its thread.
    fn drop(&mut self) {
        let _ =
            UdpSocket::bind((self.address.ip(), 0)).and_then(|it| it.send_to(&[], self.address));
    }
}

impl State {
    fn reply(&self, query: Message) -> Message {
        let mut reply = query.into_response();
        let (mut asked, kind) = (reply.queries[0].name.clone(), reply.queries[0].query_type);
        reply.metadata.recursion_available = !self.refers;
        if let Some((_, code)) = self.failure.as_ref().filter(|(zone, _)| zone.zone_of(&asked)) {
            reply.metadata.response_code = *code;
        } else if self.refers {
            let is_ns = |record: &Record| record.record_type() == RecordType::NS;
            (reply.authorities, reply.additionals) = self.records.iter().cloned().partition(is_ns);
        } else {
            for record in self.records.iter().rev() {
                match &record.data {
                    _ if record.name != asked => continue,
                    RData::CNAME(target) => asked = target.0.clone(),
                    data if data.record_type() != kind => continue,
                    _ => {}
                }
                reply.add_answer(record.clone());
            }
        }
        reply
    }
}
