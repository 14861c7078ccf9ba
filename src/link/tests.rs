//! Nodes and strangers meeting on loopback.

use std::future::pending;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::names::NodeId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::listen::Incoming;
use super::*;

fn id(name: &str) -> NodeId {
    name.parse().unwrap()
}

fn member(name: &str, secrets: &[&str]) -> Credentials {
    Credentials::new(&Identity::Node(id(name)), secrets).unwrap()
}

/// A port that stays ours, and refuses connections while nothing listens on it.
struct Port(TcpSocket);

impl Port {
    fn new() -> Self {
        Self::at("127.0.0.1:0".parse().unwrap())
    }

    fn at(address: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(address).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    fn open(&self) -> TcpListener {
        Self::at(self.address()).0.listen(1024).unwrap()
    }
}

fn dialer(credentials: &Credentials, nodes: &[(&str, &Port)]) -> Dialer {
    Dialer::new(credentials, nodes.iter().map(|(name, port)| (id(name), vec![port.address()])))
}

/// Node `b`, listening.
fn node_b(secrets: &[&str]) -> (Port, Incoming) {
    let port = Port::new();
    let incoming = listen([port.open()], &dialer(&member("b", secrets), &[]), &Default::default());
    (port, incoming)
}

async fn dial_b(from: &Credentials, port: &Port, purpose: Purpose) -> Result<Stream, DialError> {
    dialer(from, &[("b", port)]).dial(&id("b"), purpose).await
}

async fn eventually<T>(condition: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), condition).await.expect("it never happened")
}

#[tokio::test]
async fn a_caller_arrives_under_its_purpose_with_its_name() {
    let (port, mut b) = node_b(&["s"]);
    for (identity, purpose, arrivals) in [
        (Identity::Node(id("a")), Purpose::Control, &mut b.control),
        (Identity::Node(id("007")), Purpose::Http, &mut b.http),
        (Identity::Operator, Purpose::Command, &mut b.command),
    ] {
        let credentials = Credentials::new(&identity, &["s"]).unwrap();
        let mut stream = dial_b(&credentials, &port, purpose).await.unwrap();
        let mut accepted = eventually(arrivals.recv()).await.unwrap();
        assert_eq!(accepted.caller, identity);
        frame::write(&mut accepted.stream, b"hello").await.unwrap();
        assert_eq!(frame::read(&mut stream).await.unwrap().unwrap(), "hello");
    }
}

#[tokio::test]
async fn two_nodes_talk_when_each_accepts_the_secret_that_the_other_presents() {
    for (ours, theirs, talk) in [
        (&["old"][..], &["new"][..], false),
        (&["old"], &["old", "new"], true),
        (&["old", "new"], &["new", "old"], true),
        (&["new", "old"], &["new"], true),
        (&["new", "old"], &["old"], false),
        (&["old"], &["new", "old"], false),
    ] {
        let (port, mut b) = node_b(theirs);
        match dial_b(&member("a", ours), &port, Purpose::Http).await {
            Ok(_stream) if talk => assert!(eventually(b.http.recv()).await.is_some()),
            Err(DialError::AnotherSecret { .. }) if !talk => assert!(b.http.is_empty()),
            other => panic!("{ours:?} dialling {theirs:?}: {:?}", other.err()),
        }
    }
}

#[tokio::test]
async fn a_stranger_is_sent_one_alert_and_no_certificate() {
    let (port, _b) = node_b(&["s"]);
    let stranger = member("a", &["another"]);
    let config = stranger.connector(Purpose::Control).config().clone();
    let mut hello = Vec::new();
    rustls::ClientConnection::new(config, stranger.pool_name())
        .unwrap()
        .write_tls(&mut hello)
        .unwrap();

    let mut socket = TcpStream::connect(port.address()).await.unwrap();
    socket.write_all(&hello).await.unwrap();
    let mut reply = Vec::new();
    eventually(socket.read_to_end(&mut reply)).await.unwrap();
    assert_eq!(reply, [21, 3, 3, 0, 2, 2, 49], "a fatal access_denied");
}

#[tokio::test]
async fn the_pool_name_alone_admits_nobody() {
    let (port, b) = node_b(&["s"]);
    let stranger = member("a", &["another"]).with_pool_name_of(&member("a", &["s"]));
    let mut stream = dial_b(&stranger, &port, Purpose::Control).await.unwrap();
    assert!(eventually(frame::read(&mut stream)).await.is_err());
    assert!(b.control.is_empty());
}

#[tokio::test]
async fn a_handshake_does_not_outlast_the_secret_that_it_began_with() {
    let (port, old) = (Port::new(), member("a", &["old"]));
    let trusted = dialer(&member("b", &["old", "new"]), &[]);
    let _b = listen([port.open()], &trusted, &Default::default());
    let slow_caller = TcpStream::connect(port.address()).await.unwrap();
    // Callers are accepted in order.
    dial_b(&old, &port, Purpose::Http).await.unwrap();

    trusted.follow(&dialer(&member("b", &["new"]), &[]));
    assert!(old.connector(Purpose::Control).connect(old.pool_name(), slow_caller).await.is_err());
}

#[tokio::test]
async fn a_failed_dial_says_what_is_at_the_address() {
    let ((port, _b), closed) = (node_b(&["s"]), Port::new());
    let dialer = dialer(&member("a", &["s"]), &[("c", &port), ("d", &closed)]);
    let failure = async |name| dialer.dial(&id(name), Purpose::Http).await.unwrap_err();
    let b = Identity::Node(id("b"));
    assert!(matches!(failure("c").await, DialError::AnotherNode { found, .. } if found == b));
    assert!(matches!(failure("d").await, DialError::Unreachable { .. }));
    assert!(matches!(failure("e").await, DialError::Unlisted));
}

#[tokio::test]
async fn a_dial_gets_past_addresses_that_refuse_or_stay_silent() {
    let ((port, _b), closed, silent) = (node_b(&["s"]), Port::new(), Port::new());
    let _never_accepts = silent.open();
    let addresses = vec![closed.address(), silent.address(), port.address()];
    let dialer = Dialer::new(&member("a", &["s"]), [(id("b"), addresses)]);
    let stream = dialer.dial(&id("b"), Purpose::Http).await.unwrap();
    assert_eq!(stream.get_ref().0.peer_addr().unwrap(), port.address());
}

#[tokio::test]
async fn idle_strangers_are_closed_to_make_room_for_a_member() {
    let (port, mut b) = node_b(&["s"]);
    let mut idle = Vec::new();
    for _ in 0..listen::max_pending() {
        idle.push(TcpStream::connect(port.address()).await.unwrap());
    }
    let _stream = dial_b(&member("a", &["s"]), &port, Purpose::Http).await.unwrap();
    assert!(eventually(b.http.recv()).await.is_some());
    let closed = |socket: &TcpStream| {
        matches!(socket2::SockRef::from(socket).peek(&mut [std::mem::MaybeUninit::uninit()]), Ok(0))
    };
    assert!(closed(&idle[0]), "the oldest stays");
}

#[tokio::test]
async fn a_caller_from_a_members_address_outlasts_strangers_before_it_has_sent_anything() {
    let (port, home) = (Port::new(), Port::at("127.0.0.2:0".parse().unwrap()));
    let mut b =
        listen([port.open()], &dialer(&member("b", &["s"]), &[("a", &home)]), &Default::default());
    let (a, socket) = (member("a", &["s"]), home.0.connect(port.address()).await.unwrap());
    let mut strangers = Vec::new();
    for _ in 0..listen::max_pending() {
        strangers.push(TcpStream::connect(port.address()).await.unwrap());
    }
    assert!(eventually(strangers[0].read_u8()).await.is_err());
    let _stream = a.connector(Purpose::Http).connect(a.pool_name(), socket).await.unwrap();
    assert!(eventually(b.http.recv()).await.is_some());
}

#[tokio::test]
async fn the_mesh_reaches_a_node_that_starts_late_and_one_that_restarts() {
    let (port_a, port_b) = (Port::new(), Port::new());
    let start = |name, port: &Port| {
        let credentials = member(name, &["s"]);
        let dialer = dialer(&credentials, &[("a", &port_a), ("b", &port_b)]);
        Mesh::start(&dialer, listen([port.open()], &dialer, &Default::default()).control)
    };
    let (a, _inbox) = start("a", &port_a);
    for life in ["first", "second"] {
        a.send(&id("b"), life.into());
        let (b, mut inbox) = start("b", &port_b);
        let repeat = async {
            loop {
                tokio::time::sleep(Duration::from_millis(20)).await;
                a.send(&id("b"), life.into());
            }
        };
        let heard = async { while inbox.recv().await.unwrap() != (id("a"), life.into()) {} };
        tokio::select! { () = repeat => {}, () = eventually(heard) => {} }
        drop(b);
        eventually(async { while TcpStream::connect(port_b.address()).await.is_ok() {} }).await;
    }
}

#[tokio::test]
async fn the_mesh_hangs_up_on_unlisted_callers() {
    let (port, b) = node_b(&["s"]);
    let pool = dialer(&member("b", &["s"]), &[("a", &Port::new())]);
    let (_mesh, mut inbox) = Mesh::start(&pool, b.control);
    for caller in [Identity::Node(id("unlisted")), Identity::Operator] {
        let credentials = Credentials::new(&caller, &["s"]).unwrap();
        let mut stream = dial_b(&credentials, &port, Purpose::Control).await.unwrap();
        frame::write(&mut stream, b"x").await.unwrap();
        assert!(eventually(stream.read_u8()).await.is_err(), "{caller}");
    }

    let mut stream = dial_b(&member("a", &["s"]), &port, Purpose::Control).await.unwrap();
    frame::write(&mut stream, b"proper").await.unwrap();
    assert_eq!(eventually(inbox.recv()).await, Some((id("a"), "proper".into())));
}

#[test]
fn each_purpose_keeps_its_name_on_the_wire() {
    let names = ["control", "http", "command", "files", "store", "peer"];
    assert_eq!(
        Purpose::ALL.map(|purpose| purpose.alpn().to_vec()),
        names.map(|name| format!("floodway-{name}/1").into_bytes())
    );
}

#[tokio::test]
async fn a_call_and_its_reply_are_one_bare_frame_each_and_the_connection_is_reused() {
    let ((port, mut b), a) = (node_b(&["s"]), member("a", &["s"]));
    let (request, reply) = (b"\0\0\0\x03abc", b"\0\0\0\x02ab");

    let client = rpc::Client::new(1);
    let calling = async {
        for _ in 0..2 {
            let dial = async {
                let stream = dial_b(&a, &port, Purpose::Peer).await.unwrap();
                Ok(rpc::Connection::new(stream, pending()))
            };
            assert_eq!(client.call(&(), b"abc", dial).await.unwrap(), "ab");
        }
    };
    let raw_server = async {
        let mut stream = b.peer.recv().await.unwrap().stream;
        for _ in 0..2 {
            let mut received = [0; 7];
            stream.read_exact(&mut received).await.unwrap();
            assert_eq!(&received, request);
            stream.write_all(reply).await.unwrap();
        }
    };
    eventually(async { tokio::join!(calling, raw_server) }).await;

    let answer = async |request: Bytes| request.slice(..2);
    tokio::spawn(rpc::answer_calls(b.store, |_| pending(), answer));
    let mut raw_client = dial_b(&a, &port, Purpose::Store).await.unwrap();
    for _ in 0..2 {
        let mut received = [0; 6];
        raw_client.write_all(request).await.unwrap();
        eventually(raw_client.read_exact(&mut received)).await.unwrap();
        assert_eq!(&received, reply);
    }
}
