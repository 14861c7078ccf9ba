//! The server on loopback, and its time-outs on paused time.

use std::io::ErrorKind::TimedOut;
use std::sync::Arc;

use hickory_proto::rr::RecordType::A;
use prometheus::{Registry, TextEncoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::Server;
use crate::tcp::{self, EXCHANGE_TIMEOUT, IDLE_TIMEOUT, converse};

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
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    client.connect(socket.local_addr().unwrap()).await.unwrap();
    tokio::spawn(Server::new(catalog.clone(), &registry).unwrap().serve_udp(socket));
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

#[tokio::test]
async fn tcp_answers_pipelined_queries_however_they_are_cut() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(server().serve_tcp(listener));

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
async fn at_the_limit_the_connection_idle_for_longest_makes_way() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(tcp::serve(server(), listener, 2));
    let connect = async || TcpStream::connect(address).await.unwrap();

    let (mut busy, mut idle) = (connect().await, connect().await);
    assert!(is_served(&mut idle).await && is_served(&mut busy).await);
    assert!(is_served(&mut connect().await).await);
    assert!(is_served(&mut busy).await);
    assert!(!is_served(&mut idle).await);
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
        let end =
            tokio::select! { end = converse(&server, stream, || {}) => end, end = send => end };
        assert_eq!((end.unwrap_err().kind(), start.elapsed()), (TimedOut, limit));
    }
}
