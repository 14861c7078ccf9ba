//! Puts and deletes.
//!
//! A put syncs its shards on enough homes before it commits its entry on any. So the value of every
//! committed entry can be read, and a put that fails earlier leaves the old value untouched.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodway_overlay::content::Blob;
use floodway_overlay::names::NodeId;
use futures_util::future::join;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::{Instant, timeout};

use super::{HedgedRequest, Store, window};
use crate::block::Block;
use crate::entry::{Entry, ValueMeta, Version};
use crate::error::{Error, Failures};
use crate::key::Key;
use crate::protocol::Request;
use crate::write_id::WriteId;

/// Once enough homes have done a step, the others get this long, or four times what those took.
const MIN_GRACE: Duration = Duration::from_secs(10);

/// The result of a successful put or delete.
#[derive(Debug)]
pub struct WriteOutcome {
    /// How many homes confirmed the write.
    pub homes: usize,
    /// The homes that lack the write, and will get it from the scrub.
    pub failures: Failures,
    /// Whether another write to the key, made at the same time, has won.
    pub is_superseded: bool,
}

/// The homes that have done every step of a write so far, each with the number of its shard.
struct WriteQuorum {
    homes: BTreeMap<NodeId, u8>,
    failures: Failures,
    needed: usize,
}

impl Store {
    /// Stores `bytes`, and returns their hash and length with the outcome.
    pub async fn put(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
    ) -> Result<(Blob, WriteOutcome), Error> {
        self.put_if(key, bytes, version, |_| true).await
    }

    /// Like `put`, but if the bytes do not match `blob`, changes nothing and returns
    /// [`Error::Mismatch`].
    pub async fn put_known(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        blob: Blob,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        Ok(self.put_if(key, bytes, version, |found| found == blob).await?.1)
    }

    async fn put_if(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
        is_right: impl FnOnce(Blob) -> bool,
    ) -> Result<(Blob, WriteOutcome), Error> {
        let quorum = Mutex::new(WriteQuorum::new(self, key, self.layout.coding().put_quorum()));
        let entry = self.prepare(key, bytes, version, &quorum).await;
        let entry = entry.and_then(|it| if is_right(it.1) { Ok(it) } else { Err(Error::Mismatch) });
        let quorum = quorum.into_inner();
        match entry {
            Ok((entry, blob)) => Ok((blob, self.commit(entry, quorum).await?)),
            Err(error) => {
                HedgedRequest::<()>::all(
                    self,
                    &Request::Discard { id: version.id },
                    quorum.nodes(),
                )
                .await;
                Err(error)
            }
        }
    }

    /// Deleting a key that is deleted already succeeds, so a delete is safe to repeat.
    pub async fn delete(&self, key: &Key, version: Version) -> Result<WriteOutcome, Error> {
        let latest = self.latest(key).await?.ok_or(Error::NoSuchKey)?;
        let entry = Entry { key: key.clone(), version: version.after(Some(&latest)), value: None };
        self.commit(entry, WriteQuorum::new(self, key, self.layout.coding().delete_quorum())).await
    }

    async fn prepare(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
        quorum: &Mutex<WriteQuorum>,
    ) -> Result<(Entry, Blob), Error> {
        let (id, coding) = (version.id, self.layout.coding());
        let begun = self.step(quorum, |_| Request::Begin { id });
        let (begun, latest) = join(begun, self.latest(key)).await;
        let version = version.after(begun.and(latest)?.as_ref());
        let blob = self.send(id, bytes, quorum).await?;
        self.step(quorum, |_| Request::Seal { id, length: coding.shard_length(blob.length) })
            .await?;
        Ok((Entry { key: key.clone(), version, value: Some(ValueMeta { blob, coding }) }, blob))
    }

    async fn send(
        &self,
        id: WriteId,
        bytes: impl AsyncRead + Unpin,
        quorum: &Mutex<WriteQuorum>,
    ) -> Result<Blob, Error> {
        let (coding, mut hasher) = (self.layout.coding(), blake3::Hasher::new());
        let size = coding.stripe_length();
        let stripes = stream::try_unfold((bytes, Some(0)), |(mut bytes, number)| async move {
            let Some(number) = number else { return Ok(None) };
            let mut stripe = Vec::with_capacity(size);
            let read = (&mut bytes).take(size as u64).read_to_end(&mut stripe).await;
            let next = (read.map_err(Error::Input)? == size).then_some(number + 1);
            Ok((number == 0 || !stripe.is_empty()).then_some(((number, stripe), (bytes, next))))
        });
        let sending = stripes.map_ok(|(stripe, bytes)| {
            hasher.update(&bytes);
            let blocks = coding.encode(bytes);
            self.step(quorum, move |shard| {
                let block = Block::new(id, stripe, shard, &blocks[usize::from(shard)]);
                Request::Write { id, stripe, block }
            })
        });
        sending.try_buffered(window(coding.shards())).try_collect::<()>().await?;
        Ok(Blob { hash: hasher.finalize().into(), length: hasher.count() })
    }

    /// Sends each remaining home the request for its shard, and excludes those that fail or lag.
    async fn step(
        &self,
        quorum: &Mutex<WriteQuorum>,
        request: impl Fn(u8) -> Request,
    ) -> Result<(), Error> {
        let homes = quorum.lock().homes.clone();
        let call = |(node, &shard)| {
            let request = request(shard);
            async move { (node, self.ask::<()>(node, &request).await) }
        };
        let mut calls = FuturesUnordered::from_iter(homes.iter().map(call));
        let (began, mut pending, mut done) = (Instant::now(), BTreeSet::from_iter(homes.keys()), 0);
        let mut grace = Duration::MAX;
        while let Ok(Some((node, reply))) = timeout(grace, calls.next()).await {
            pending.remove(node);
            match reply {
                Ok(()) => done += 1,
                Err(error) => quorum.lock().exclude(node.clone(), error),
            }
            if done >= quorum.lock().needed {
                grace = grace.min(MIN_GRACE.max(began.elapsed() * 4));
            }
        }
        for node in pending {
            quorum.lock().exclude(node.clone(), "it has fallen far behind the others".into());
        }
        let WriteQuorum { homes, failures, needed } = &*quorum.lock();
        let (needed, had) = (*needed, homes.len());
        let too_few = || Error::NotWritten { needed, had, failures: failures.clone() };
        (had >= needed).then_some(()).ok_or_else(too_few)
    }

    async fn commit(&self, entry: Entry, mut quorum: WriteQuorum) -> Result<WriteOutcome, Error> {
        let (request, mut is_superseded) = (Request::Commit { entry }, false);
        for (node, reply) in HedgedRequest::<bool>::all(self, &request, quorum.nodes()).await {
            match reply {
                Ok(has_later) => is_superseded |= has_later,
                Err(error) => quorum.exclude(node, error),
            }
        }
        let WriteQuorum { homes, failures, needed } = quorum;
        if homes.len() < needed {
            return Err(Error::Unconfirmed { needed, had: homes.len(), failures });
        }
        Ok(WriteOutcome { homes: homes.len(), failures, is_superseded })
    }
}

impl WriteQuorum {
    fn new(store: &Store, key: &Key, needed: usize) -> Self {
        let homes =
            store.layout.preference_list(key).into_iter().take(store.layout.coding().shards());
        Self { homes: homes.zip(0..).collect(), failures: Failures::default(), needed }
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.homes.keys().cloned().collect()
    }

    fn exclude(&mut self, node: NodeId, error: String) {
        self.homes.remove(&node);
        self.failures.add(node, error);
    }
}
