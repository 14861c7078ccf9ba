//! Goes through the shelf's entries, and puts right those that are not as the layout says.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use floodway_overlay::NodeId;

use super::Scrub;
use super::assign::to_make;
use crate::client::Round;
use crate::entry::{Entry, Holding, Id};
use crate::wire::{Request, Seen, next_page};

/// What a pass over the shelf has found.
#[derive(Default)]
pub(super) struct Stock {
    /// The shards that entries name.
    pub named: BTreeSet<Id>,
    pub is_in_order: bool,
    pub complaint: Option<String>,
    shards: i64,
    bytes: i64,
    lacking: i64,
}

/// How this node stands to one entry.
struct Case {
    holding: Holding,
    order: Vec<NodeId>,
    /// In that order.
    place: usize,
}

impl Scrub {
    pub(super) async fn mend(&self) -> io::Result<Stock> {
        let twinned = std::mem::take(&mut *self.twinned.lock());
        let mut stock = Stock { is_in_order: true, ..Stock::default() };
        let mut next = Some(String::new());
        while let Some(from) = next {
            let page = self.shelf.work(move |shelf| shelf.page(&from)).await?;
            next = next_page(&page);
            for mut case in self.cases(page).await? {
                let is_twinned = twinned.contains(&case.holding.entry.key);
                if is_twinned || case.is_doubtful(self.store.layout.coding().shards()) {
                    // A pass that rebuilds can take hours, and must not look well meanwhile.
                    if case.is_due_a_shard() && case.holding.shard.is_none() {
                        self.shelf.metrics.lacking.set(self.shelf.metrics.lacking.get().max(1));
                    }
                    let outcome = self.settle(&mut case).await;
                    if !matches!(outcome, Ok(true)) {
                        stock.is_in_order = false;
                        self.twinned
                            .lock()
                            .extend(is_twinned.then(|| case.holding.entry.key.clone()));
                    }
                    let complain = |why| {
                        format!("cannot rebuild a shard of {}: {why}", case.holding.entry.key)
                    };
                    stock.complaint = stock.complaint.or(outcome.err().map(complain));
                }
                stock.count(&case);
            }
        }
        let metrics = &self.shelf.metrics;
        metrics.shards.set(stock.shards);
        metrics.bytes.set(stock.bytes);
        metrics.lacking.set(stock.lacking);
        Ok(stock)
    }

    async fn cases(&self, page: Vec<Holding>) -> io::Result<Vec<Case>> {
        let (me, layout) = (self.me.clone(), self.store.layout.clone());
        let case = move |holding: Holding| {
            let order = layout.order(&holding.entry.key);
            Case { place: order.iter().take_while(|&node| *node != me).count(), order, holding }
        };
        self.shelf.work(move |_| Ok(page.into_iter().map(case).collect())).await
    }

    /// Asks the key's homes, and acts on what they have. Says whether that is the end of it.
    async fn settle(&self, case: &mut Case) -> io::Result<bool> {
        let (entry, layout) = (case.holding.entry.clone(), &self.store.layout);
        let homes = &case.order[..layout.homes(&entry)];
        let request = Request::Look { key: entry.key.clone() };
        let asked = homes.iter().filter(|home| !self.is_silent(home)).cloned().collect();
        let mut replies =
            BTreeMap::from_iter(Round::<Seen>::all(&self.store, &request, asked).await);
        let seen = Vec::from_iter(homes.iter().map(|home| replies.remove(home)?.ok()));

        let entries = seen.iter().flatten().filter_map(|seen| Some(&seen.holding.as_ref()?.entry));
        if let Some(later) =
            entries.filter(|it| it.version > entry.version).max_by_key(|it| it.version)
        {
            let later = vec![later.clone()];
            self.shelf.work(|shelf| shelf.adopt(later)).await?;
            self.shelf.stir();
            return Ok(false);
        }
        let held =
            Vec::from_iter(seen.iter().take(entry.width()).map(|it| holding(it, &entry)?.shard));
        if case.place < entry.width() {
            if let Some(shard) = to_make(&held, entry.width() as u8, case.place) {
                self.rebuild(&entry, shard, &case.order[held.len()..]).await?;
                case.holding.shard = Some(shard);
            }
            return Ok(case.holding.shard.is_some() && seen.iter().all(Option::is_some));
        }

        // Only the word of nodes with this same layout will do, or two could each leave it to the other.
        let all_have_it = seen.iter().all(|it| holding(it, &entry).is_some())
            && seen.iter().flatten().all(|seen| seen.is_caught_up)
            && BTreeSet::from_iter(held.iter().flatten()).len() == held.len();
        if all_have_it {
            match case.place < homes.len() {
                true => self.shelf.retire(entry.version.id),
                false => self.shelf.work(move |shelf| shelf.forget(&entry)).await?,
            }
            case.holding.shard = None;
        }
        Ok(all_have_it)
    }
}

/// What a node has of just this version.
fn holding<'a>(seen: &'a Option<Seen>, entry: &Entry) -> Option<&'a Holding> {
    seen.as_ref()?.holding.as_ref().filter(|holding| holding.entry.version == entry.version)
}

impl Case {
    /// Writers tell only the first `homes` of a change, so a node beyond those has to ask.
    fn is_doubtful(&self, homes: usize) -> bool {
        self.place >= homes || self.is_due_a_shard() != self.holding.shard.is_some()
    }

    fn is_due_a_shard(&self) -> bool {
        self.place < self.holding.entry.width()
    }
}

impl Stock {
    fn count(&mut self, case: &Case) {
        let Holding { entry, shard } = &case.holding;
        let Some(value) = entry.value else { return };
        self.named.insert(entry.version.id);
        if shard.is_some() {
            self.shards += 1;
            self.bytes += value.coding.shard_length(value.blob.length).cast_signed();
        } else if case.is_due_a_shard() {
            self.lacking += 1;
        }
    }
}
