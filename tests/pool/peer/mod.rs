//! Groups of `floodway peer` processes, in front of a scripted site: their [`sharing`], [`privacy`]
//! and [`faults`], and real [`clients`].

mod clients;
mod faults;
mod privacy;
mod sharing;

use std::net::{IpAddr, SocketAddr};
use std::{fs, thread};

use parking_lot::Mutex;

use crate::kit::{HTTP_PORT, OVERLAY_PORT, Origin, Pool, Process, Reply, Request, Response, until};

const CHUNK: usize = 256 << 10;

struct Group {
    // The peers end before their folder goes.
    peers: Mutex<Vec<Option<Process>>>,
    pool: Pool,
}

impl Group {
    fn of(count: usize) -> Self {
        Self::with(count, "--disk 1GB")
    }

    /// Starts `count` peers. Each joins through the one before it.
    fn with(count: usize, flags: &str) -> Self {
        let group = Self { peers: Mutex::default(), pool: Pool::plan().write() };
        for peer in 0..count {
            let [listen, overlay] = [HTTP_PORT, OVERLAY_PORT].map(|port| group.address(peer, port));
            let seed = group.address(peer.saturating_sub(1), OVERLAY_PORT);
            let words = format!(
                "peer --listen {listen} --overlay {overlay} --join {seed} --secret-file pool.secret {flags}"
            );
            group.peers.lock().push(Some(group.pool.run_behind(&words, &format!("{peer}.log"))));
        }
        group.settle();
        group
    }

    fn site(&self) -> &Origin {
        &self.pool.origin
    }

    fn address(&self, peer: usize, port: u16) -> SocketAddr {
        let IpAddr::V4(site) = self.site().address.ip() else { unreachable!("tests are on IPv4") };
        let [a, b, c, _] = site.octets();
        ([a, b, c, 1 + peer as u8], port).into()
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.site().address)
    }

    fn request(&self, peer: usize, method: &str, path: &str) -> Request {
        Request::new(self.address(peer, HTTP_PORT), method, &self.url(path))
    }

    #[track_caller]
    fn get(&self, peer: usize, path: &str) -> Response {
        self.request(peer, "GET", path).fetch()
    }

    fn kill(&self, peer: usize) {
        self.peers.lock()[peer] = None;
    }

    /// Waits until twenty new URLs in a row have each cost the running peers one fetch.
    #[track_caller]
    fn settle(&self) {
        self.site().on("/trial", Reply::fresh("x"));
        let running = Vec::from_iter(
            (0..).zip(self.peers.lock().iter()).filter(|it| it.1.is_some()).map(|it| it.0),
        );
        let is_shared = |_| {
            let (before, path) =
                (self.site().count("/trial"), format!("/trial?{}", rand::random::<u64>()));
            running.iter().all(|&peer| self.request(peer, "GET", &path).try_fetch().is_ok())
                && self.site().count("/trial") == before + 1
        };
        until("the peers share what they fetch", || (0..20).all(is_shared));
    }

    fn log(&self, peer: usize) -> String {
        fs::read_to_string(self.pool.path(&format!("{peer}.log"))).unwrap()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if thread::panicking() {
            (0..self.peers.lock().len())
                .for_each(|peer| eprintln!("── peer {peer}\n{}", self.log(peer)));
        }
    }
}
