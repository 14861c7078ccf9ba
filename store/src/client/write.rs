//! Puts and deletes.
//!
//! A put has its shards synced on enough homes before any hears of its entry. So wherever an entry
//! is, its value can be read, and a put that breaks off earlier leaves the old value untouched.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodway_overlay::{Blob, NodeId};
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

/// How a put or a delete that has succeeded went.
#[derive(Debug)]
pub struct WriteOutcome {
    /// The homes that have it.
    pub homes: usize,
    /// Those that lack it, and will get it from the scrub.
    pub failures: Failures,
    /// Another write to the key, made at the same time, has won.
    pub is_outdone: bool,
}

/// The homes that have done everything so far, each with the number of its shard.
struct WriteQuorum {
    homes: BTreeMap<NodeId, u8>,
    failures: Failures,
    needed: usize,
}

impl Store {
    /// Reads `bytes` to their end, and says what they were.
    pub async fn put(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
    ) -> Result<(Blob, WriteOutcome), Error> {
        self.put_if(key, bytes, version, |_| true).await
    }

    /// Bytes that turn out to be others than `blob` change nothing, and give [`Error::Mismatch`].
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

    /// It succeeds again for a key that is deleted already, so that it can be repeated.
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

    /// Asks each of the crew for its part, and goes on without those that fail.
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
        Ok(WriteOutcome { homes: homes.len(), failures, is_outdone: is_superseded })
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
