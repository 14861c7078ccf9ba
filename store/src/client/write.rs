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

use super::{Round, Store, window};
use crate::block::Block;
use crate::entry::{Entry, Id, Value};
use crate::wire::Request;
use crate::{Error, Failures, Key, Version};

/// Once enough homes have done a step, the others get this long, or four times what those took.
const LEAST_GRACE: Duration = Duration::from_secs(10);

/// How a put or a delete that has succeeded went.
#[derive(Debug)]
pub struct Written {
    /// The homes that have it.
    pub homes: usize,
    /// Those that lack it, and will get it from the scrub.
    pub failures: Failures,
    /// Another write to the key, made at the same time, has won.
    pub is_outdone: bool,
}

/// The homes that have done everything so far, each with the number of its shard.
struct Crew {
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
    ) -> Result<(Blob, Written), Error> {
        self.put_if(key, bytes, version, |_| true).await
    }

    /// Bytes that turn out to be others than `blob` change nothing, and give [`Error::Mismatch`].
    pub async fn put_known(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        blob: Blob,
        version: Version,
    ) -> Result<Written, Error> {
        Ok(self.put_if(key, bytes, version, |found| found == blob).await?.1)
    }

    async fn put_if(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
        is_right: impl FnOnce(Blob) -> bool,
    ) -> Result<(Blob, Written), Error> {
        let crew = Mutex::new(Crew::new(self, key, self.layout.coding().put_quorum()));
        let entry = self.prepare(key, bytes, version, &crew).await;
        let entry = entry.and_then(|it| if is_right(it.1) { Ok(it) } else { Err(Error::Mismatch) });
        let crew = crew.into_inner();
        match entry {
            Ok((entry, blob)) => Ok((blob, self.commit(entry, crew).await?)),
            Err(error) => {
                Round::<()>::all(self, &Request::Discard { id: version.id }, crew.nodes()).await;
                Err(error)
            }
        }
    }

    /// It succeeds again for a key that is deleted already, so that it can be repeated.
    pub async fn delete(&self, key: &Key, version: Version) -> Result<Written, Error> {
        let latest = self.latest(key).await?.ok_or(Error::NoSuchKey)?;
        let entry = Entry { key: key.clone(), version: version.after(Some(&latest)), value: None };
        self.commit(entry, Crew::new(self, key, self.layout.coding().delete_quorum())).await
    }

    async fn prepare(
        &self,
        key: &Key,
        bytes: impl AsyncRead + Unpin,
        version: Version,
        crew: &Mutex<Crew>,
    ) -> Result<(Entry, Blob), Error> {
        let (id, coding) = (version.id, self.layout.coding());
        let begun = self.step(crew, |_| Request::Begin { id });
        let (begun, latest) = join(begun, self.latest(key)).await;
        let version = version.after(begun.and(latest)?.as_ref());
        let blob = self.send(id, bytes, crew).await?;
        self.step(crew, |_| Request::Seal { id, length: coding.shard_length(blob.length) }).await?;
        Ok((Entry { key: key.clone(), version, value: Some(Value { blob, coding }) }, blob))
    }

    async fn send(
        &self,
        id: Id,
        bytes: impl AsyncRead + Unpin,
        crew: &Mutex<Crew>,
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
            self.step(crew, move |shard| {
                let block = Block::new(id, stripe, shard, &blocks[usize::from(shard)]);
                Request::Write { id, stripe, block }
            })
        });
        sending.try_buffered(window(coding.shards())).try_collect::<()>().await?;
        Ok(Blob { hash: hasher.finalize().into(), length: hasher.count() })
    }

    /// Asks each of the crew for its part, and goes on without those that fail.
    async fn step(&self, crew: &Mutex<Crew>, request: impl Fn(u8) -> Request) -> Result<(), Error> {
        let homes = crew.lock().homes.clone();
        let part = |(node, &shard)| {
            let request = request(shard);
            async move { (node, self.ask::<()>(node, &request).await) }
        };
        let mut parts = FuturesUnordered::from_iter(homes.iter().map(part));
        let (began, mut owing, mut done) = (Instant::now(), BTreeSet::from_iter(homes.keys()), 0);
        let mut grace = Duration::MAX;
        while let Ok(Some((node, reply))) = timeout(grace, parts.next()).await {
            owing.remove(node);
            match reply {
                Ok(()) => done += 1,
                Err(why) => crew.lock().dismiss(node.clone(), why),
            }
            if done >= crew.lock().needed {
                grace = grace.min(LEAST_GRACE.max(began.elapsed() * 4));
            }
        }
        for node in owing {
            crew.lock().dismiss(node.clone(), "it has fallen far behind the others".into());
        }
        let Crew { homes, failures, needed } = &*crew.lock();
        let (needed, had) = (*needed, homes.len());
        let too_few = || Error::NotWritten { needed, had, failures: failures.clone() };
        (had >= needed).then_some(()).ok_or_else(too_few)
    }

    async fn commit(&self, entry: Entry, mut crew: Crew) -> Result<Written, Error> {
        let (request, mut is_outdone) = (Request::Commit { entry }, false);
        for (node, reply) in Round::<bool>::all(self, &request, crew.nodes()).await {
            match reply {
                Ok(has_later) => is_outdone |= has_later,
                Err(why) => crew.dismiss(node, why),
            }
        }
        let Crew { homes, failures, needed } = crew;
        if homes.len() < needed {
            return Err(Error::Unconfirmed { needed, had: homes.len(), failures });
        }
        Ok(Written { homes: homes.len(), failures, is_outdone })
    }
}

impl Crew {
    fn new(store: &Store, key: &Key, needed: usize) -> Self {
        let homes = store.layout.order(key).into_iter().take(store.layout.coding().shards());
        Self { homes: homes.zip(0..).collect(), failures: Failures::default(), needed }
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.homes.keys().cloned().collect()
    }

    fn dismiss(&mut self, node: NodeId, why: String) {
        self.homes.remove(&node);
        self.failures.add(node, why);
    }
}
