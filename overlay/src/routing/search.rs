//! Scoped search: a node asks a few near proxies for a fresh copy of an object, and they ask a few
//! more.
//!
//! A node that has a copy answers the asker directly. Misses travel back along the path of the
//! query. So a search that finds nothing ends as soon as every node has said no, and waits for its
//! deadline only if a message is lost.
//!
//! A search takes longer than asking the object's home, so a fill seldom waits for it. It goes by a
//! hint instead, which an earlier search by another proxy has left here. See [`Search::advise`].

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::hints::Hints;
use crate::event::Event;
use crate::names::{NodeId, ObjectId};
use crate::outbox::Outbox;
use crate::placement::Nearness;
use crate::protocol::Message;
use crate::protocol::search::{SearchId, SearchMessage, SearchQuery};
use crate::roster::SearchScope;
use crate::time::Time;

/// A visitor may wait for the search, so it is short. By this time its asker should have a copy.
const DEADLINE: Duration = Duration::from_millis(250);

/// The most searches that are remembered, each until its deadline. Visitors cause searches, so
/// there must be a limit. Further searches miss at once.
const MAX_SEARCHES: usize = 8192;

/// A home stops waiting for its searches after this many in a row have found nothing.
const MAX_FRUITLESS: u8 = 4;

/// What a fill lacks.
#[derive(Clone, Debug)]
pub struct Miss {
    pub object: ObjectId,
    /// Whom the fill asks if no neighbour has a copy. `None` if this node is the home.
    pub home: Option<NodeId>,
    /// How long ago this node's own copy expired, if it has one. The others' expired with it.
    pub expired: Option<Duration>,
}

/// What a fill does while its search runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Ask this proxy, which is likely to have a copy.
    Ask(NodeId),
    /// Wait for the result.
    Wait,
    /// Go on as if nothing had been found.
    GoOn,
}

/// This node's part in one search.
struct Branch {
    /// The node that passed the query to this node, or `None` if the search began here.
    parent: Option<NodeId>,
    /// The nodes that have not answered yet. The branch has ended when this is empty.
    awaited: Vec<NodeId>,
    object: ObjectId,
    asker: NodeId,
    /// The search began here, for an object that this node is the home of and has no copy of.
    is_at_home: bool,
}

impl Branch {
    fn new(parent: Option<&NodeId>, query: &SearchQuery, awaited: Vec<NodeId>) -> Self {
        let (object, asker) = (query.object, query.asker.clone());
        Self { parent: parent.cloned(), awaited, object, asker, is_at_home: false }
    }
}

/// Emits one [`Event::Searched`] for each search that it begins.
pub struct Search {
    me: NodeId,
    pub(crate) scope: SearchScope,
    pub(crate) nearness: Arc<Nearness>,
    rng: ChaCha8Rng,
    branches: BTreeMap<SearchId, Branch>,
    deadlines: VecDeque<(Time, SearchId)>,
    hints: Hints,
    /// How many searches at home have begun since one of them last found a copy.
    fruitless: u8,
}

impl Search {
    pub fn new(me: NodeId, scope: SearchScope, rng: ChaCha8Rng) -> Self {
        let (nearness, branches, deadlines, hints) = Default::default();
        Self { me, scope, nearness, rng, branches, deadlines, hints, fruitless: 0 }
    }

    /// Looks for `object` among `proxies`.
    pub fn begin(
        &mut self,
        now: Time,
        object: ObjectId,
        proxies: &[NodeId],
        out: &mut Outbox,
    ) -> SearchId {
        let id = SearchId(self.rng.random());
        let query = SearchQuery { id, asker: self.me.clone(), object, hops_left: self.scope.hops };
        self.spread(now, None, query, proxies, out);
        id
    }

    /// Says what to do about the `miss` that the search `id` has just been begun for.
    ///
    /// A home's next step is the origin, so it waits as long as that pays. It does when it has just
    /// joined the pool or lost its cache, and others have what it lacks.
    pub fn advise(&mut self, now: Time, id: SearchId, miss: &Miss, proxies: &[NodeId]) -> Advice {
        let hint = self.hints.holder(now, miss.object, miss.expired.unwrap_or(Duration::MAX));
        if let Some(holder) =
            hint.filter(|&it| proxies.contains(it) && miss.home.as_ref() != Some(it))
        {
            return Advice::Ask(holder.clone());
        }
        match self.branches.get_mut(&id) {
            Some(branch) if miss.home.is_none() && miss.expired.is_none() => {
                branch.is_at_home = true;
                self.fruitless = self.fruitless.saturating_add(1);
                if self.fruitless <= MAX_FRUITLESS { Advice::Wait } else { Advice::GoOn }
            }
            _ => Advice::GoOn,
        }
    }

    /// `has_fresh_copy` is called if the message is a new query.
    pub fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: SearchMessage,
        proxies: &[NodeId],
        has_fresh_copy: impl FnOnce(ObjectId) -> bool,
        out: &mut Outbox,
    ) {
        match message {
            SearchMessage::Query(query) if self.branches.contains_key(&query.id) => {
                // If the parent has repeated its query, a miss in reply would end the real branch
                // too early.
                if self.branches[&query.id].parent.as_ref() != Some(from) {
                    miss(Some(from), query.id, out);
                }
            }
            SearchMessage::Query(query) if has_fresh_copy(query.object) => {
                out.send(&query.asker, Message::Search(SearchMessage::Found(query.id)));
                self.remember(now, query.id, Branch::new(Some(from), &query, Vec::new()));
            }
            SearchMessage::Query(query) => self.spread(now, Some(from), query, proxies, out),
            SearchMessage::Found(id) => self.handle_found(from, id, out),
            SearchMessage::Missed(id) => self.handle_missed(from, id, out),
        }
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        while let Some((due, id)) = self.deadlines.pop_front_if(|(deadline, _)| *deadline <= now) {
            match self.branches.remove(&id) {
                Some(Branch { parent: Some(_), object, asker, .. }) => {
                    self.hints.note(due - DEADLINE, object, asker);
                }
                Some(Branch { awaited, .. }) if !awaited.is_empty() => miss(None, id, out),
                _ => {}
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadlines.front().map(|(deadline, _)| *deadline)
    }

    fn spread(
        &mut self,
        now: Time,
        parent: Option<&NodeId>,
        mut query: SearchQuery,
        proxies: &[NodeId],
        out: &mut Outbox,
    ) {
        let has_seen = |node| [Some(&self.me), Some(&query.asker), parent].contains(&Some(node));
        let mut unasked = Vec::from_iter(proxies.iter().filter(|&node| !has_seen(node)).cloned());
        let left = unasked.len();
        let fanout = if query.hops_left == 0 { 0 } else { self.scope.fanout.min(left) };
        let mut asked = Vec::new();
        while asked.len() < fanout {
            let nearest = self.nearness.take_nearest(&mut unasked);
            asked.extend(nearest.into_iter().sample(&mut self.rng, fanout - asked.len()));
        }
        let branch = Branch::new(parent, &query, asked.clone());
        if !self.remember(now, query.id, branch) || asked.is_empty() {
            return miss(parent, query.id, out);
        }
        // After a hop that reaches every proxy, another hop could only cause duplicates.
        query.hops_left = if fanout == left { 0 } else { query.hops_left - 1 };
        for node in &asked {
            out.send(node, Message::Search(SearchMessage::Query(query.clone())));
        }
    }

    /// Returns whether there was room.
    fn remember(&mut self, now: Time, id: SearchId, branch: Branch) -> bool {
        let room = self.branches.len() < MAX_SEARCHES;
        if room {
            self.branches.insert(id, branch);
            self.deadlines.push_back((now + DEADLINE, id));
        }
        room
    }

    fn handle_found(&mut self, holder: &NodeId, id: SearchId, out: &mut Outbox) {
        if let Some(Branch { parent: None, awaited, is_at_home, .. }) = self.branches.get_mut(&id)
            && !std::mem::take(awaited).is_empty()
        {
            if *is_at_home {
                self.fruitless = 0;
            }
            out.emit(Event::Searched { id, holder: Some(holder.clone()) });
        }
    }

    fn handle_missed(&mut self, from: &NodeId, id: SearchId, out: &mut Outbox) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let Some(index) = branch.awaited.iter().position(|node| node == from) else { return };
        branch.awaited.swap_remove(index);
        if branch.awaited.is_empty() {
            miss(branch.parent.as_ref(), id, out);
        }
    }
}

fn miss(parent: Option<&NodeId>, id: SearchId, out: &mut Outbox) {
    match parent {
        Some(parent) => out.send(parent, Message::Search(SearchMessage::Missed(id))),
        None => out.emit(Event::Searched { id, holder: None }),
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::time::at;

    #[test]
    fn searches_past_the_limit_miss_at_once_and_every_search_ends_exactly_once() {
        let proxies: [NodeId; 2] = ["a", "b"].map(|name| name.parse().unwrap());
        let rng = ChaCha8Rng::seed_from_u64(0);
        let mut search = Search::new(proxies[0].clone(), SearchScope::default(), rng);
        let mut out = Outbox::default();
        for _ in 0..MAX_SEARCHES + 5 {
            search.begin(at(0), ObjectId::of("http://a/"), &proxies, &mut out);
        }
        assert_eq!(std::iter::from_fn(|| out.poll_event()).count(), 5);
        search.handle_timeout(at(250), &mut out);
        assert_eq!(std::iter::from_fn(|| out.poll_event()).count(), MAX_SEARCHES);
        assert!(search.branches.is_empty());
    }
}
