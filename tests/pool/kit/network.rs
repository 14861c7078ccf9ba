//! Lets tests run side by side: each has its own loopback network, and only a few run a pool at
//! once.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener};

use parking_lot::{Condvar, Mutex};

use super::until;

pub(crate) const DNS_PORT: u16 = 14053;
pub(crate) const HTTP_PORT: u16 = 14080;
pub(crate) const HTTPS_PORT: u16 = 14443;
pub(crate) const OVERLAY_PORT: u16 = 14946;
pub(crate) const ADMIN_PORT: u16 = 14380;
const CLAIM_PORT: u16 = 14000;

/// More pools than this starve one another's heartbeats on a machine with two cores.
const POOLS_AT_ONCE: usize = 4;

/// A `127.x.y.0/24` that no other test has, in this process or another.
pub(super) struct Network {
    prefix: [u8; 2],
    _claim: TcpListener,
}

impl Network {
    pub(super) fn claim() -> Self {
        let attempt = |_| {
            let prefix @ [x, y] = [rand::random_range(1..255), rand::random()];
            let claim = TcpListener::bind((Ipv4Addr::new(127, x, y, 254), CLAIM_PORT)).ok()?;
            Some(Self { prefix, _claim: claim })
        };
        (0..100).find_map(attempt).expect("no 127.x.y.0/24 is free")
    }

    pub(super) fn host(&self, host: u8) -> IpAddr {
        Ipv4Addr::new(127, self.prefix[0], self.prefix[1], host).into()
    }
}

/// Reserves `::1`, the only IPv6 loopback address, until the returned listener is dropped.
pub(crate) fn claim_ipv6() -> TcpListener {
    let mut claim = Err(ErrorKind::AddrInUse.into());
    until("::1 is free", || {
        claim = TcpListener::bind((Ipv6Addr::LOCALHOST, CLAIM_PORT));
        !claim.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
    });
    claim.expect("this test needs IPv6 on the loopback interface")
}

static RUNNING: Mutex<usize> = Mutex::new(0);
static ENDED: Condvar = Condvar::new();

/// The right to run a pool. A test must hold only one at a time, or tests could deadlock.
pub(crate) struct PoolSlot(());

impl PoolSlot {
    pub(crate) fn wait() -> Self {
        let mut running = RUNNING.lock();
        ENDED.wait_while(&mut running, |running| *running == POOLS_AT_ONCE);
        *running += 1;
        Self(())
    }
}

impl Drop for PoolSlot {
    fn drop(&mut self) {
        *RUNNING.lock() -= 1;
        ENDED.notify_one();
    }
}
