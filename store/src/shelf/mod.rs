//! What one store node keeps: [`entries`] and [`shards`]. It decides nothing about other nodes.

mod entries;
mod journal;
mod metrics;
mod shards;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::ContentHash;
use parking_lot::Mutex;
use prometheus::Registry;
use serde::Serialize;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use self::journal::Journal;
use self::metrics::Metrics;
use self::shards::Draft;
use crate::Layout;
use crate::block::{BLOCK, Block};
use crate::disk::{Disk, Folder, Memory, Table};
use crate::entry::Id;
use crate::wire::{Reply, Request, Seen};

/// The note that holds the digest of the layout that the shelf has caught up with.
const CAUGHT_UP: &str = "caught up";

/// Room for the reply that gives a block.
const LONGEST_READ: usize = Block::stored_length(BLOCK) + 16;

pub struct Shelf {
    pub(crate) disk: Box<dyn Disk>,
    state: Mutex<State>,
    /// Held from reading an entry until its successor is stored.
    changing: Mutex<()>,
    /// Wakes the scrub.
    pub(crate) news: Notify,
    pub(crate) metrics: Metrics,
}

struct State {
    layout: ContentHash,
    /// The disk's losses when it caught up, since one more undoes that.
    caught_up: Option<u64>,
    journal: Journal,
    drafts: BTreeMap<Id, Draft>,
    /// Shards that are replaced or handed on, which stay for those who are reading them, by their last use.
    retired: BTreeMap<Id, Instant>,
    damaged: BTreeSet<Id>,
}

impl Shelf {
    /// `folder` must exist. `random` must be new at each start.
    pub fn open(folder: &Path, layout: &Layout, random: u64) -> io::Result<Arc<Self>> {
        Self::on(Box::new(Folder::open(folder)?), layout, random)
    }

    /// For simulations.
    pub fn in_memory(layout: &Layout) -> Arc<Self> {
        Self::on(Box::<Memory>::default(), layout, 0).expect("memory does not fail")
    }

    pub(crate) fn on(disk: Box<dyn Disk>, layout: &Layout, run: u64) -> io::Result<Arc<Self>> {
        let noted = disk.record(Table::Notes, CAUGHT_UP)?;
        let state = Mutex::new(State {
            layout: layout.digest,
            caught_up: noted
                .filter(|noted| noted == layout.digest.as_bytes())
                .map(|_| disk.losses()),
            journal: Journal::new(run),
            drafts: BTreeMap::new(),
            retired: BTreeMap::new(),
            damaged: BTreeSet::new(),
        });
        let (changing, news) = Default::default();
        Ok(Arc::new(Self { disk, state, changing, news, metrics: Metrics::new() }))
    }

    pub fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        self.metrics.register(registry)
    }

    /// Has the scrub ask the other nodes now, as when one of them is back.
    pub fn stir(&self) {
        self.news.notify_one();
    }

    /// The reply to what a [`Store`](crate::Store) has given to [`Nodes::ask`](crate::Nodes::ask).
    pub async fn answer(self: &Arc<Self>, request: Bytes) -> Bytes {
        // The allocator lets a thread's buffers pile up by the hundred if others free them. So the
        // large ones that cross to the many threads that block are made here, and freed here.
        let (asked, mut reply) = (request.clone(), Vec::with_capacity(LONGEST_READ));
        let replied = self.work(move |shelf| {
            let unknown = |_| io::Error::other("it does not know this request; upgrade it");
            let (layout, request) = postcard::from_bytes(&asked).map_err(unknown)?;
            reply.extend(encode(&shelf.check_layout(layout).is_ok()));
            reply.extend(shelf.carry_out(layout, request).unwrap_or_else(|why| refusal(&why)));
            Ok(reply)
        });
        replied.await.unwrap_or_else(|why| [encode(&true), refusal(&why)].concat()).into()
    }

    fn carry_out(&self, layout: ContentHash, request: Request) -> io::Result<Vec<u8>> {
        match request {
            Request::Look { key } => {
                // Before and after, since either catching up or a loss may come between.
                let (was_caught_up, holding) = (self.is_caught_up(), self.holding(&key)?);
                let is_caught_up =
                    was_caught_up && self.is_caught_up() && self.check_layout(layout).is_ok();
                done(Seen { holding, is_caught_up })
            }
            Request::Read { id, stripe } => done(self.read(id, stripe)?),
            Request::Keep { id } => done(self.renew(id)),
            Request::List { from } => done(self.page(&from)?),
            Request::Changes { since } => {
                done(self.check_layout(layout).and_then(|()| self.changes(since))?)
            }
            Request::Begin { id } => done(self.check_layout(layout).and_then(|()| self.begin(id))?),
            Request::Write { id, stripe, block } => done(self.write(id, stripe, &block)?),
            Request::Seal { id, length } => done(self.seal(id, length)?),
            Request::Discard { id } => done(self.discard(id)?),
            Request::Commit { entry } => done(self.commit(entry, layout)?),
        }
    }

    /// A write under another layout could go where no reader of this one looks.
    fn check_layout(&self, layout: ContentHash) -> io::Result<()> {
        let differs = "its pool file has other store nodes or settings; give every machine the \
                       same file, and reload";
        (self.state.lock().layout == layout).then_some(()).ok_or_else(|| io::Error::other(differs))
    }

    pub(crate) fn follow(&self, layout: ContentHash) -> io::Result<()> {
        let _changing = self.changing.lock();
        let mut state = self.state.lock();
        let has_changed = std::mem::replace(&mut state.layout, layout) != layout;
        state.caught_up.take_if(|_| has_changed);
        drop(state);
        let is_caught_up = self.is_caught_up();
        // The pool file may yet go back to what the note says, after writes that went elsewhere.
        if is_caught_up { Ok(()) } else { self.disk.change(Table::Notes, &[(CAUGHT_UP, None)]) }
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.state.lock().caught_up == Some(self.disk.losses())
    }

    /// `losses` are the disk's from before the others were asked.
    pub(crate) fn note_caught_up(&self, layout: ContentHash, losses: u64) -> io::Result<()> {
        let _changing = self.changing.lock();
        if self.check_layout(layout).is_ok() && losses == self.disk.losses() {
            self.disk.change(Table::Notes, &[(CAUGHT_UP, Some(layout.as_bytes().into()))])?;
            self.state.lock().caught_up = Some(losses);
        }
        Ok(())
    }

    /// Does what may block, off the threads that serve.
    pub(crate) async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let shelf = self.clone();
        if self.disk.blocks() { spawn_blocking(move || work(&shelf)).await? } else { work(self) }
    }
}

fn done(answer: impl Serialize) -> io::Result<Vec<u8>> {
    Ok(encode(&Reply::Ok(answer)))
}

fn refusal(why: &io::Error) -> Vec<u8> {
    encode(&Reply::<()>::Err(why.to_string()))
}

fn encode(reply: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(reply).expect("a reply is plain data")
}
