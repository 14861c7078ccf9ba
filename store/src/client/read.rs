//! Reads a value stripe by stripe, each from the nearest shards that have an intact block of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::content::{Blob, ContentHash};
use floodway_overlay::names::NodeId;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};

use super::{HedgedRequest, Store, window};
use crate::entry::{Entry, ValueMeta};
use crate::error::{Error, Failures};
use crate::protocol::{ReadReply, Request};
use crate::write_id::WriteId;

const HEDGE_DELAY: Duration = Duration::from_secs(5);
const RENEW_PERIOD: Duration = Duration::from_secs(10);

/// Reads one version of a value. Cheap to clone.
#[derive(Clone)]
pub struct Reader {
    store: Store,
    id: WriteId,
    value: ValueMeta,
    homes: Arc<[NodeId]>,
    /// The order in which to ask. A node that fails or is slow goes last, so it delays only one
    /// stripe.
    order: Arc<Mutex<Vec<NodeId>>>,
}

impl Reader {
    /// Returns `None` for a tombstone.
    pub(crate) fn new(store: &Store, entry: &Entry) -> Option<Self> {
        let (value, order) = (entry.value?, store.nearest_first(&entry.key, entry.shard_count()));
        Some(Self {
            store: store.clone(),
            id: entry.version.id,
            value,
            homes: order.iter().take(entry.shard_count()).cloned().collect(),
            order: Arc::new(order.into()),
        })
    }

    pub fn blob(&self) -> Blob {
        self.value.blob
    }

    /// Reads the whole value. The last piece comes only if the value has the hash of what was put.
    pub fn read_all(&self) -> BoxStream<'static, Result<Bytes, Error>> {
        let (blob, mut hasher) = (self.value.blob, blake3::Hasher::new());
        let check = move |piece: Result<Bytes, Error>| {
            let piece = piece?;
            let is_last = hasher.update(&piece).count() == blob.length;
            let is_wrong = is_last && ContentHash::from(hasher.finalize()) != blob.hash;
            if is_wrong { Err(Error::Mismatch) } else { Ok(piece) }
        };
        self.read(0..blob.length).map(check).boxed()
    }

    /// Reads the part of `range` that lies within the value. Do not read on after an error.
    pub fn read(&self, range: Range<u64>) -> BoxStream<'static, Result<Bytes, Error>> {
        let (reader, coding) = (self.clone(), self.value.coding);
        let (size, end) = (coding.stripe_length() as u64, range.end.min(self.value.blob.length));
        let stripes = if range.start < end { range.start / size..end.div_ceil(size) } else { 0..0 };
        let mut renewal = JoinSet::new();
        let piece = move |stripe: u64| {
            if renewal.is_empty() {
                renewal.spawn(reader.clone().renew_shards());
            }
            let (reader, start) = (reader.clone(), stripe * size);
            let wanted = range.start.saturating_sub(start) as usize..size.min(end - start) as usize;
            // As a task, the read finishes within its time-out even while the caller takes no
            // pieces.
            let reading = tokio::spawn(async move { reader.stripe(stripe).await });
            async move {
                let stripe =
                    Bytes::from(reading.await.map_err(|error| Error::Input(error.into()))??);
                (wanted.end <= stripe.len()).then(|| stripe.slice(wanted)).ok_or(Error::Mismatch)
            }
        };
        stream::iter(stripes).map(piece).buffered(window(coding.data())).boxed()
    }

    /// Reads and decodes one stripe, with its padding.
    pub(crate) async fn stripe(&self, stripe: u64) -> Result<Vec<u8>, Error> {
        let (request, coding) = (Request::Read { id: self.id, stripe }, self.value.coding);
        let order = self.order.lock().clone();
        let mut hedged = HedgedRequest::new(&self.store, &request, order, HEDGE_DELAY);
        let (mut blocks, mut failures, needed) =
            (BTreeMap::new(), Failures::default(), coding.data());
        while blocks.len() < needed {
            let Some((node, reply)) = hedged.next(needed - blocks.len()).await else {
                let (offset, had) = (stripe * coding.stripe_length() as u64, blocks.len());
                return Err(Error::Unreadable { offset, needed, had, failures });
            };
            let opened = match reply {
                Ok(ReadReply::Block(block)) => block.open(self.id, stripe),
                Ok(ReadReply::Damaged) => None,
                Ok(ReadReply::NoShard) | Err(_) => {
                    self.demote(&node);
                    failures
                        .add(node, reply.err().unwrap_or("it has no shard of this version".into()));
                    continue;
                }
            };
            match opened {
                Some((shard, bytes)) => drop(blocks.insert(shard, bytes)),
                None => failures.add(node, "its shard is damaged there"),
            }
        }
        hedged.late.iter().for_each(|node| self.demote(node));
        coding.decode(&blocks).ok_or(Error::Mismatch)
    }

    /// Keeps telling the homes that this version is in use, so that a slow read does not lose it.
    async fn renew_shards(self) {
        let (request, mut ticks) = (Request::Renew { id: self.id }, interval(RENEW_PERIOD));
        ticks.reset();
        loop {
            ticks.tick().await;
            let _ = timeout(
                RENEW_PERIOD,
                HedgedRequest::<bool>::all(&self.store, &request, self.homes.to_vec()),
            )
            .await;
        }
    }

    pub(crate) fn demote(&self, node: &NodeId) {
        self.order.lock().sort_by_key(|other| other == node);
    }
}
