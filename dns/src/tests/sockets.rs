//! The server on loopback, and its time-outs on paused time.

use std::io::ErrorKind::TimedOut;
use std::net::SocketAddr;
use std::sync::Arc;

use hickory_proto::rr::RecordType::A;
use prometheus::{Registry, TextEncoder};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::transport::tcp::{EXCHANGE_TIMEOUT, IDLE_TIMEOUT, serve_connection};
use crate::transport::udp_port::{BATCH, Batch, UdpPort};
use crate::transport::{tcp, udp};

fn server() -> Server {
    Server::new(Arc::new(pool()), &Registry::new()).unwrap()
}

fn framed_query(name: &str) -> Vec<u8> {
    tcp::framed(&query(name, A).to_vec().unwrap()).unwrap()
}

async fn eventually<T>(condition: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(30), condition).await.expect("it never happened")
}

/// The addresses in the next reply, or `None` if the server has hung up.
async fn next_answer(stream: &mut TcpStream) -> Option<String> {
    let mut reply = vec![0; eventually(stream.read_u16()).await.ok()?.into()];
    stream.read_exact(&mut reply).await.unwrap();
    Some(data(&Message::from_vec(&reply).unwrap().answers))
}

async fn is_served(stream: &mut TcpStream) -> bool {
    stream.write_all(&framed_query("site.test")).await.is_ok()
        && next_answer(stream).await.is_some()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn udp_outlives_rubbish_follows_the_catalog_and_counts_its_replies() {
    let (catalog, registry) = (Arc::new(pool()), Registry::new());
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    client.connect(socket.local_addr().unwrap()).await.unwrap();
    tokio::spawn(udp::serve(
        Server::new(catalog.clone(), &registry).unwrap(),
        UdpPort::new(socket).unwrap(),
    ));
    let resolve = async |name| {
        client.send(&query(name, A).to_vec().unwrap()).await.unwrap();
        let mut reply = [0; 512];
        let len = eventually(client.recv(&mut reply)).await.unwrap();
        data(&Message::from_vec(&reply[..len]).unwrap().answers)
    };

    for rubbish in [&[][..], &[1, 2, 3], &[0xff; 9000]] {
        client.send(rubbish).await.unwrap();
    }
    assert_eq!(resolve("site.test").await, "192.0.2.1");
    divert(&catalog, "site.test", "four");
    assert_eq!(resolve("site.test").await, "192.0.2.4");
    assert_eq!(resolve("other.test").await, "");

    let metrics = TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    for (code, count) in [("NOERROR", 2), ("REFUSED", 1), ("SERVFAIL", 0)] {
        let line = format!("floodway_dns_queries_total{{rcode=\"{code}\"}} {count}\n");
        assert!(metrics.contains(&line), "{metrics}");
    }
}

/// A wildcard that nothing outside this machine can reach.
fn on_every_loopback_address(wildcard: SocketAddr) -> std::net::UdpSocket {
    let socket = Socket::new(Domain::for_address(wildcard), Type::DGRAM, None).unwrap();
    socket.bind_device(Some(b"lo")).unwrap();
    socket.bind(&wildcard.into()).unwrap();
    socket.into()
}

#[tokio::test]
async fn on_a_wildcard_each_reply_leaves_from_the_address_that_was_asked() {
    for (wildcard, client, servers) in [
        ("0.0.0.0:0", "127.0.0.1:0", "127.0.0.1 127.5.3.1 127.5.3.1 127.0.0.2 127.0.0.1"),
        ("[::]:0", "[::1]:0", "::1 ::1"),
    ] {
        let socket = on_every_loopback_address(wildcard.parse().unwrap());
        let (port, client) = (socket.local_addr().unwrap().port(), UdpSocket::bind(client).await);
        let (client, packet) = (client.unwrap(), query("site.test", A).to_vec().unwrap());
        let socket = UdpPort::new(socket).unwrap();
        // Before the server starts, so that they come in one batch.
        for ip in ips(servers) {
            client.send_to(&packet, (ip, port)).await.unwrap();
        }
        tokio::spawn(udp::serve(server(), socket));
        for ip in ips(servers) {
            let (_, source) = eventually(client.recv_from(&mut [0; 512])).await.unwrap();
            assert_eq!(source, (ip, port).into());
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_backlog_is_answered_in_full_and_the_port_is_free_once_the_server_is_dropped() {
    let socket = std::net::UdpSocket::bind("127.53.53.53:0").unwrap();
    let (address, port) = (socket.local_addr().unwrap(), UdpPort::new(socket).unwrap());
    let mut clients = Vec::new();
    for id in 0..2 * BATCH as u16 + 9 {
        let (client, mut query) =
            (UdpSocket::bind("127.0.0.1:0").await.unwrap(), query("site.test", A));
        query.metadata.id = id;
        client.send_to(&query.to_vec().unwrap(), address).await.unwrap();
        clients.push((id, client));
    }
    let serving = tokio::spawn(udp::serve(server(), port));
    for (id, client) in clients {
        let mut reply = [0; 512];
        let len = eventually(client.recv(&mut reply)).await.unwrap();
        assert_eq!(Message::from_vec(&reply[..len]).unwrap().id, id);
    }

    serving.abort();
    eventually(async {
        while UdpSocket::bind(address).await.is_err() {
            sleep(Duration::from_millis(1)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_reply_that_cannot_be_sent_takes_no_other_with_it() {
    const TOO_LONG: usize = 1 << 16;
    for bound in ["127.0.0.1:0", "0.0.0.0:0"] {
        let socket = on_every_loopback_address(bound.parse().unwrap());
        let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        client.connect(("127.0.0.1", socket.local_addr().unwrap().port())).await.unwrap();
        let (port, mut batch) = (UdpPort::new(socket).unwrap(), Batch::new());
        let lengths = [TOO_LONG, 1, 2, TOO_LONG, TOO_LONG, 3, 0, 4];
        for index in 0..lengths.len() {
            client.send(&[index as u8]).await.unwrap();
        }
        let mut received = 0;
        while received < lengths.len() {
            port.receive(&mut batch).unwrap();
            for (query, _, reply) in batch.exchanges() {
                *reply = vec![0; lengths[usize::from(query[0])]];
            }
            port.send(&mut batch);
            received += batch.len();
        }
        for len in 1..=4 {
            assert_eq!(eventually(client.recv(&mut [0; 8])).await.unwrap(), len, "{bound}");
        }
    }
}

#[tokio::test]
async fn tcp_answers_pipelined_queries_however_they_are_cut() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(tcp::serve(server(), listener));

    let last = framed_query("both.site.test");
    let first = [&framed_query("site.test"), &framed_query("four.site.test"), &last[..1]].concat();
    client.write_all(&first).await.unwrap();
    assert_eq!(next_answer(&mut client).await.unwrap(), "192.0.2.1");
    assert_eq!(next_answer(&mut client).await.unwrap(), "192.0.2.4");
    client.write_all(&last[1..]).await.unwrap();
    client.shutdown().await.unwrap();
    assert_eq!(next_answer(&mut client).await.unwrap(), "192.0.2.10");
    assert_eq!(next_answer(&mut client).await, None);
}

#[tokio::test]
async fn at_the_limit_the_connection_idle_for_longest_is_closed() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(tcp::serve_with_limit(server(), listener, 2));
    let connect = async || TcpStream::connect(address).await.unwrap();

    let (mut busy, mut idle) = (connect().await, connect().await);
    assert!(is_served(&mut idle).await && is_served(&mut busy).await);
    assert!(is_served(&mut connect().await).await);
    assert!(is_served(&mut busy).await);
    assert!(!is_served(&mut idle).await);
}

#[tokio::test]
async fn a_network_that_opens_connection_after_connection_pushes_out_only_its_own() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(tcp::serve_with_limit(server(), listener, 3));
    let mut resolver = TcpStream::connect(address).await.unwrap();

    let mut greedy = Vec::new();
    for host in 1..10 {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 9, 9, host], 0).into()).unwrap();
        let mut stream = socket.connect(address).await.unwrap();
        assert!(is_served(&mut stream).await);
        greedy.push(stream);
    }
    assert!(is_served(&mut resolver).await);
    assert!(!is_served(&mut greedy[6]).await);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_idles_trickles_or_never_reads_is_cut_off() {
    let query = framed_query("site.test");
    for (bytes, pause, limit) in [
        (Vec::new(), Duration::ZERO, IDLE_TIMEOUT),
        (query.clone(), Duration::from_secs(1), EXCHANGE_TIMEOUT),
        (query.repeat(10), Duration::ZERO, EXCHANGE_TIMEOUT),
    ] {
        let (mut client, stream) = duplex(64);
        let send = async {
            for byte in bytes {
                client.write_u8(byte).await.unwrap();
                if !pause.is_zero() {
                    sleep(pause).await;
                }
            }
            std::future::pending().await
        };
        let (server, start) = (server(), Instant::now());
        let end = tokio::select! { end = serve_connection(&server, stream, HERE, || {}) => end, end = send => end };
        assert_eq!((end.unwrap_err().kind(), start.elapsed()), (TimedOut, limit));
    }
}
