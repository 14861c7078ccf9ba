//! Connects to a server that has several addresses, some of which may be dead (RFC 8305).
//!
//! Attempts are raced within an address family too, which `hyper-util`'s connector does not do.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

/// §5: how long an attempt runs before the next one starts.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Each attempt takes a descriptor.
const MAX_ATTEMPTS_AT_ONCE: usize = 4;

pub struct HappyEyeballs {
    /// For each attempt.
    timeout: Duration,
    /// This address is tried first, so that a dead address delays only the first connection (§4).
    last_winner: Mutex<Option<SocketAddr>>,
}

impl HappyEyeballs {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, last_winner: Mutex::default() }
    }

    pub async fn connect(&self, addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
        let stream = self.race(addresses, TcpStream::connect).await?;
        stream.set_nodelay(true).map(|()| stream)
    }

    async fn race<T, F: Future<Output = io::Result<T>>>(
        &self,
        addresses: Vec<SocketAddr>,
        connect: impl Fn(SocketAddr) -> F,
    ) -> io::Result<T> {
        let count = addresses.len();
        let attempt = |(position, address)| {
            // An attempt is cut short if a later address would otherwise have to wait for it.
            let is_cut_short = position + MAX_ATTEMPTS_AT_ONCE < count;
            let short_timeout = ATTEMPT_DELAY * MAX_ATTEMPTS_AT_ONCE as u32;
            let connecting =
                timeout(if is_cut_short { short_timeout } else { self.timeout }, connect(address));
            async move { io::Result::Ok((address, connecting.await??)) }
        };
        let mut untried = interleaved(addresses, *self.last_winner.lock()).into_iter().enumerate();
        let mut attempts = FuturesUnordered::new();
        let mut failure = io::Error::other("its name has no address");
        loop {
            attempts.extend(untried.next().map(attempt));
            tokio::select! {
                outcome = attempts.next() => match outcome {
                    Some(Ok((address, stream))) => {
                        *self.last_winner.lock() = Some(address);
                        return Ok(stream);
                    }
                    Some(Err(error)) => failure = error,
                    None => return Err(failure),
                },
                () = sleep(ATTEMPT_DELAY), if attempts.len() < MAX_ATTEMPTS_AT_ONCE => {}
            }
        }
    }
}

/// §4: the address families alternate, and each keeps the resolver's order.
fn interleaved(mut addresses: Vec<SocketAddr>, first: Option<SocketAddr>) -> Vec<SocketAddr> {
    addresses.sort_by_key(|&address| Some(address) != first);
    let mut counts = [0, 0];
    let mut ranked = Vec::from_iter(addresses.into_iter().map(|address| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    }));
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    const SILENT: u16 = 1;
    const REFUSING: u16 = 2;
    const ALIVE: u16 = 3;

    /// Returns the port that won, and after how many milliseconds of virtual time. A port's number
    /// says how its address behaves.
    async fn race(racer: &HappyEyeballs, ports: &[u16]) -> (Result<u16, io::ErrorKind>, u128) {
        let connect = async |address: SocketAddr| match address.port() {
            SILENT => std::future::pending().await,
            REFUSING => Err(io::ErrorKind::ConnectionRefused.into()),
            port => Ok(port),
        };
        let addresses = ports.iter().map(|&port| ([192, 0, 2, 1], port).into()).collect();
        let began = Instant::now();
        let outcome = racer.race(addresses, connect).await;
        (outcome.map_err(|error| error.kind()), began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_a_quarter_of_a_second_and_a_refusal_nothing() {
        for (ports, wanted) in [
            (&[ALIVE, 4][..], (Ok(ALIVE), 0)),
            (&[REFUSING, ALIVE], (Ok(ALIVE), 0)),
            (&[SILENT, ALIVE], (Ok(ALIVE), 250)),
            (&[SILENT, REFUSING, SILENT, ALIVE], (Ok(ALIVE), 500)),
            (&[SILENT, SILENT, SILENT, SILENT, ALIVE], (Ok(ALIVE), 1000)),
            (&[REFUSING], (Err(io::ErrorKind::ConnectionRefused), 0)),
            (&[REFUSING, SILENT], (Err(io::ErrorKind::TimedOut), 5000)),
            (&[], (Err(io::ErrorKind::Other), 0)),
        ] {
            let racer = HappyEyeballs::new(Duration::from_secs(5));
            assert_eq!(race(&racer, ports).await, wanted, "{ports:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_address_that_won_is_tried_first_the_next_time() {
        let racer = HappyEyeballs::new(Duration::from_secs(5));
        assert_eq!(race(&racer, &[SILENT, ALIVE]).await, (Ok(ALIVE), 250));
        assert_eq!(race(&racer, &[SILENT, ALIVE]).await, (Ok(ALIVE), 0));
    }

    #[test]
    fn the_families_take_turns() {
        let parse = |text: &str| Vec::from_iter(text.split(' ').map(|it| it.parse().unwrap()));
        assert_eq!(
            interleaved(parse("[::1]:1 [::2]:1 [::3]:1 10.0.0.1:1 10.0.0.2:1"), None),
            parse("[::1]:1 10.0.0.1:1 [::2]:1 10.0.0.2:1 [::3]:1")
        );
    }
}
