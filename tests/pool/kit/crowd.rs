//! Visitors who keep coming in the background while a test goes on.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::visitor::{Request, Response};

type Visit = JoinHandle<io::Result<Response>>;

/// No more visitors arrive once this is dropped.
pub(crate) struct Crowd {
    keep_coming: Sender<()>,
    arriving: JoinHandle<Vec<Visit>>,
}

impl Crowd {
    /// Sends `requests` in turn, over and over, however slow the answers are.
    pub(crate) fn arrive(per_second: u32, requests: impl IntoIterator<Item = Request>) -> Self {
        let requests: Vec<_> = requests.into_iter().collect();
        let (keep_coming, stop) = mpsc::channel();
        let arriving = thread::spawn(move || {
            let (mut visits, mut next) = (Vec::new(), Instant::now());
            for request in requests.into_iter().cycle() {
                visits.push(thread::spawn(move || request.try_fetch()));
                next += Duration::from_secs(1) / per_second;
                let pause = next.saturating_duration_since(Instant::now());
                if stop.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            visits
        });
        Self { keep_coming, arriving }
    }

    /// Ends the crowd, and checks that every visitor got `body`.
    #[track_caller]
    pub(crate) fn leave_with(self, body: &str) {
        drop(self.keep_coming);
        for visit in self.arriving.join().unwrap() {
            assert_eq!(visit.join().unwrap().expect("a visitor got no response").text(), body);
        }
    }
}
