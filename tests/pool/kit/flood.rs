//! Many connections to one port, which a test holds open and writes to.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::SockRef;

use crate::common::wait::DEADLINE;

/// Dropping it resets all connections, so that no port stays in `TIME_WAIT`.
pub(crate) struct ConnectionFlood {
    open: Vec<TcpStream>,
    /// The first bytes that came on each connection that the node has answered or closed.
    pub(crate) answers: Vec<String>,
}

impl ConnectionFlood {
    /// Opens `count` connections, and sends `opening` on each.
    pub(crate) fn open(server: impl Into<SocketAddr>, count: usize, opening: &[u8]) -> Self {
        raise_descriptor_limit();
        let server = server.into();
        let arrive = |_| {
            let mut stream = TcpStream::connect_timeout(&server, DEADLINE).unwrap();
            SockRef::from(&stream).set_linger(Some(Default::default())).unwrap();
            let _ = stream.write_all(opening);
            stream.set_nonblocking(true).unwrap();
            stream
        };
        Self { open: (0..count).map(arrive).collect(), answers: Vec::new() }
    }

    pub(crate) fn send_text(&mut self, bytes: &[u8]) {
        self.open.iter_mut().for_each(|stream| drop(stream.write(bytes)));
    }

    /// Returns how many connections the node has neither answered nor closed. Drops the others.
    pub(crate) fn waiting(&mut self) -> usize {
        self.open.retain_mut(|stream| {
            let mut start = [0; 12];
            let count = match stream.read(&mut start) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                read => read.unwrap_or(0),
            };
            self.answers.push(String::from_utf8_lossy(&start[..count]).into());
            false
        });
        self.open.len()
    }

    pub(crate) fn answered(&self, status: u16) -> usize {
        self.answers.iter().filter(|line| **line == format!("HTTP/1.1 {status}")).count()
    }
}

/// For a test that opens hundreds of connections.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}
