//! Finds a key's latest entry.

use std::time::Duration;

use floodway_overlay::NodeId;

use super::{Reader, Round, Store};
use crate::entry::Entry;
use crate::wire::{Reply, Request, Seen};
use crate::{Error, Failures, Key};

const HURRY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Findings {
    latest: Option<Entry>,
    /// Nodes whose word counts even where they have no entry.
    vouching: usize,
    failures: Failures,
}

impl Store {
    /// The value that the last successful put has left, or a later one.
    pub async fn open(&self, key: &Key) -> Result<Reader, Error> {
        let entry = self.latest(key).await?;
        entry.and_then(|entry| Reader::new(self, &entry)).ok_or(Error::NoSuchKey)
    }

    pub(super) async fn latest(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let coding = self.layout.coding();
        let request = Request::Look { key: key.clone() };
        let mut homes = self.nearest_first(key, coding.shards());
        let others = homes.split_off(coding.shards());
        let (mut round, mut findings) =
            (Round::new(self, &request, homes, HURRY), Findings::default());
        while let Some((node, reply)) = round.next(coding.data() - findings.vouching).await {
            findings.add(node, reply);
            if findings.vouching == coding.data() {
                return Ok(findings.latest);
            }
        }
        // The nodes have changed of late, so the entry may be on any. More than `parity` have it.
        if findings.failures.len() <= coding.parity() {
            let replies = Round::all(self, &request, others).await;
            replies.into_iter().for_each(|(node, reply)| findings.add(node, reply));
        }
        match findings.failures.len() <= coding.parity() {
            true => Ok(findings.latest),
            false => Err(Error::Unsure(findings.failures)),
        }
    }
}

impl Findings {
    fn add(&mut self, node: NodeId, reply: Reply<Seen>) {
        match reply {
            Ok(Seen { holding, is_caught_up }) => {
                let entries = self.latest.take().into_iter().chain(holding.map(|it| it.entry));
                self.latest = entries.max_by_key(|entry| entry.version);
                self.vouching += usize::from(is_caught_up);
            }
            Err(why) => self.failures.add(node, why),
        }
    }
}
