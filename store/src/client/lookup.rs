//! Finds a key's latest entry.

use std::time::Duration;

use floodway_overlay::names::NodeId;

use super::{HedgedRequest, Reader, Store};
use crate::entry::Entry;
use crate::error::{Error, Failures};
use crate::key::Key;
use crate::protocol::{LookupReply, Reply, Request};

const HEDGE_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct LookupState {
    latest: Option<Entry>,
    /// How many replies came from nodes that have caught up. Only those count toward the quorum.
    caught_up: usize,
    failures: Failures,
}

impl Store {
    /// Opens the value of the last successful put, or of a later one.
    pub async fn open(&self, key: &Key) -> Result<Reader, Error> {
        let entry = self.latest(key).await?;
        entry.and_then(|entry| Reader::new(self, &entry)).ok_or(Error::NoSuchKey)
    }

    pub(super) async fn latest(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let coding = self.layout.coding();
        let request = Request::Lookup { key: key.clone() };
        let mut homes = self.nearest_first(key, coding.shards());
        let others = homes.split_off(coding.shards());
        let (mut hedged, mut state) =
            (HedgedRequest::new(self, &request, homes, HEDGE_DELAY), LookupState::default());
        while let Some((node, reply)) = hedged.next(coding.data() - state.caught_up).await {
            state.add(node, reply);
            if state.caught_up == coding.data() {
                return Ok(state.latest);
            }
        }
        // The layout may have changed recently, so the entry may be on any node. More than `parity`
        // nodes have it.
        if state.failures.len() <= coding.parity() {
            let replies = HedgedRequest::all(self, &request, others).await;
            replies.into_iter().for_each(|(node, reply)| state.add(node, reply));
        }
        match state.failures.len() <= coding.parity() {
            true => Ok(state.latest),
            false => Err(Error::NoReadQuorum(state.failures)),
        }
    }
}

impl LookupState {
    fn add(&mut self, node: NodeId, reply: Reply<LookupReply>) {
        match reply {
            Ok(LookupReply { stored, is_caught_up }) => {
                let entries = self.latest.take().into_iter().chain(stored.map(|it| it.entry));
                self.latest = entries.max_by_key(|entry| entry.version);
                self.caught_up += usize::from(is_caught_up);
            }
            Err(error) => self.failures.add(node, error),
        }
    }
}
