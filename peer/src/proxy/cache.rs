//! The responses that this peer holds, within its limits and the least recently used first out.

use std::io;
use std::sync::Arc;

use floodway_http::budget::{Budget, Lease};
use floodway_http::descriptors::shares;
use floodway_http::log_throttle::LogThrottle;
use floodway_overlay::{Contact, ObjectId};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::Group;
use super::chunks::Chunks;
use crate::directory::{BodyId, Card, Word};

/// For cards, and for bodies of one chunk.
const MEMORY: u64 = 64 << 20;
/// Each longer body has a file, which is open for as long as it is held.
const MAX_FILES: usize = 8192;
/// So that its card, and the one before, fit into one message.
const LARGEST: u64 = 4 << 30;
/// What holding a response takes beside its card and its bytes.
const OVERHEAD: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Room {
    Memory,
    Disk,
    Files,
}

pub(super) struct Hoard {
    me: Contact,
    group: Arc<dyn Group>,
    /// The newest of a key first. The one before stays for the peers who are still sent to it.
    held: Mutex<LruCache<ObjectId, Vec<Held>>>,
    /// By [`Room`].
    budgets: [Arc<Budget>; 3],
    complaint: LogThrottle,
}

struct Held {
    card: Card,
    noted: Instant,
    chunks: Arc<Chunks>,
    _weight: Lease,
}

impl Hoard {
    pub(super) fn new(me: Contact, group: Arc<dyn Group>, disk: u64) -> Self {
        let budgets =
            [MEMORY, disk, MAX_FILES.min(shares().visitors.limit / 2) as u64].map(Budget::new);
        Self {
            me,
            group,
            held: Mutex::new(LruCache::unbounded()),
            budgets,
            complaint: LogThrottle::default(),
        }
    }

    /// One body must not push out all the others.
    pub(super) fn could_hold(&self, length: u64) -> bool {
        length < Card::CHUNK as u64
            || length <= LARGEST.min(self.budgets[Room::Disk as usize].limit() / 2)
    }

    pub(super) fn newest(&self, key: ObjectId) -> Option<(Card, Arc<Chunks>)> {
        let mut held = self.held.lock();
        let newest = held.get(&key)?.first().filter(|it| !it.chunks.is_broken())?;
        Some((newest.card.older_by(newest.noted.elapsed()), newest.chunks.clone()))
    }

    pub(super) fn body(&self, key: ObjectId, body: BodyId) -> Option<Arc<Chunks>> {
        let mut held = self.held.lock();
        Some(
            held.get(&key)?
                .iter()
                .find(|it| it.card.body == body && !it.chunks.is_broken())?
                .chunks
                .clone(),
        )
    }

    /// Gives the card's body, and whether that is new and has yet to be filled.
    pub(super) fn enter(&self, key: ObjectId, card: &Card) -> Option<(Arc<Chunks>, bool)> {
        card.length.is_none_or(|length| self.could_hold(length)).then_some(())?;
        let hashes = card.chunks().unwrap_or(0) * size_of::<[u8; 16]>();
        let _weight = self.make_room(Room::Memory, (OVERHEAD + card.weight() + hashes) as u64)?;
        let mut held = self.held.lock();
        let editions = held.get_or_insert_mut(key, Vec::new);
        editions.retain(|it| !it.chunks.is_broken());
        let known =
            editions.extract_if(.., |it| it.card.body == card.body).next().map(|it| it.chunks);
        let (is_new, chunks) = (known.is_none(), known.unwrap_or_else(|| Chunks::new(card.body)));
        editions.push(Held {
            card: card.clone(),
            noted: Instant::now(),
            chunks: chunks.clone(),
            _weight,
        });
        editions.sort_by_key(|it| it.card.age + it.noted.elapsed());
        editions.truncate(2);
        Some((chunks, is_new))
    }

    pub(super) fn forget(&self, key: ObjectId) {
        self.held.lock().pop(&key);
    }

    /// Lets `filling` add a body's chunks for as long as anybody reads them, and tells the group how
    /// that has ended.
    pub(super) async fn fill(
        &self,
        key: ObjectId,
        card: &Card,
        chunks: &Chunks,
        filling: impl Future<Output = Option<()>>,
    ) {
        let began = Instant::now();
        let filled = tokio::select! {
            filled = filling => filled,
            () = chunks.abandoned() => None,
        };
        match filled {
            Some(()) => {
                let card = chunks.complete(card.older_by(began.elapsed()));
                self.group.tell(key, Word::Holds(card));
            }
            None => self.give_up(key, chunks),
        }
    }

    /// Drops a body that will never be whole, and has the group told.
    pub(super) fn give_up(&self, key: ObjectId, chunks: &Chunks) {
        chunks.break_off(None);
        let mut held = self.held.lock();
        if let Some(editions) = held.peek_mut(&key) {
            editions.retain(|it| !it.chunks.is_broken());
            if editions.is_empty() {
                held.pop(&key);
            }
        }
        drop(held);
        self.disown(key, chunks.id);
    }

    /// Evicts until `amount` fits. That fails if bodies that are in use take all that is left.
    pub(super) fn make_room(&self, room: Room, amount: u64) -> Option<Lease> {
        // A large body's card frees little memory, and goes only when no small body can.
        let takes_that_room = |it: &Held| it.chunks.has_file() != matches!(room, Room::Memory);
        let is_idle = |it: &Held| Arc::strong_count(&it.chunks) == 1;
        loop {
            if let Some(lease) = self.budgets[room as usize].take(amount) {
                return Some(lease);
            }
            let mut held = self.held.lock();
            let oldest = |would_help: &dyn Fn(&Held) -> bool| {
                held.iter().rev().find_map(|(&key, editions)| {
                    Some((key, editions.iter().rposition(would_help)?))
                })
            };
            let (key, place) = oldest(&|it| is_idle(it) && takes_that_room(it))
                .or_else(|| oldest(&is_idle).filter(|_| matches!(room, Room::Memory)))?;
            let editions = held.peek_mut(&key)?;
            let evicted = editions.remove(place);
            if editions.is_empty() {
                held.pop(&key);
            }
            drop(held);
            self.disown(key, evicted.card.body);
        }
    }

    /// Running out of room is no fault of the disk's.
    pub(super) fn complain(&self, error: &io::Error) {
        if error.kind() != io::ErrorKind::QuotaExceeded && self.complaint.is_due() {
            let folder = std::env::temp_dir();
            warn!(
                "cannot write in {}: {error}; large responses are not shared until TMPDIR has room",
                folder.display()
            );
        }
    }

    fn disown(&self, key: ObjectId, body: BodyId) {
        self.group.tell(key, Word::Lacks { body, peer: self.me });
    }
}
