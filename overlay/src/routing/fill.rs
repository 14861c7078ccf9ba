//! A fill's route: whom a proxy asks next for an object that it does not have.
//!
//! The order is a neighbour that is known to have a copy, then the object's home and those next in rank,
//! then upstream. Under `demand` replication, a relay on the way to the home replaces the search.
//!
//! The driver does the I/O of each [`Step`]. A response of any status ends the route. For any other
//! [`Outcome`], the driver asks for the next step:
//!
//! ```text
//! let mut route = Route::new(object, is_shared, None);
//! let mut step = route.first_step(&context());
//! loop {
//!     let outcome = match perform(step) { Ok(response) => return response, Err(outcome) => outcome };
//!     step = route.next_step(outcome, &context())?;   // None: the fill has failed
//! }
//! ```
//!
//! If the node that is sending a body dies, the driver gets the rest by a new route that avoids it.
//! For a stale copy when the origin fails, see [`Route::may_ask_for_stale`].
//!
//! No fill waits on itself, even if the nodes' member lists differ. A relay ranks above the proxy
//! that asks it, and all nodes agree on rank. A fill that is asked as home waits only on upstream.
//! A gateway is asked as home, and its name comes before that of the proxy that asks it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::names::{NodeId, ObjectId};
use crate::origin_limit::LimitShares;
use crate::placement::rank;

/// How long to wait for a node that is asked only for a copy that it already has.
pub const COPY_TIMEOUT: Duration = Duration::from_secs(1);
/// The time between attempts to reach a gateway.
const GATEWAY_PAUSE: Duration = Duration::from_millis(100);
/// How many proxies are asked for a stale copy.
const STALE_SOURCES: usize = 8;

/// The pool as one node sees it now, for one site.
#[derive(Clone, Copy)]
pub struct PoolView<'a> {
    pub me: &'a NodeId,
    /// The live proxies, in the order of their names.
    pub proxies: &'a [NodeId],
    pub shield: Option<&'a NodeId>,
    /// How many requests the whole pool may have at the origin.
    pub origin_limit: usize,
}

/// Who is next on the way to the origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upstream {
    Origin,
    Shield(NodeId),
    /// The proxy whose share of the origin's limit this node uses.
    Gateway(NodeId),
}

/// Picks a relay among proxies that rank above this one. The home is the first of them.
pub type NextHop<'a> = &'a dyn Fn(&[NodeId]) -> Option<NodeId>;

/// What the route depends on. It can change during a fill, so the driver builds it for each step.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub pool: PoolView<'a>,
    /// `Some` under `demand` replication.
    pub next_hop: Option<NextHop<'a>>,
    /// Another node has joined this fill, other than by a [`Step::Relay`].
    pub is_asked_as_home: bool,
    /// The fill began longer ago than a request may wait for its turn at the origin.
    pub is_overdue: bool,
}

/// What the driver does next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Begin a search for a fresh copy, and follow its [`Advice`](super::Advice).
    Search,
    /// Ask this node only for the copy that it has, and wait at most [`COPY_TIMEOUT`].
    Neighbour(NodeId),
    /// Ask this node, which may in turn ask a node nearer to the home.
    Relay(NodeId),
    /// Ask this node as the object's home.
    Home(NodeId),
    /// Ask the origin, or ask the shield or the gateway as home. Do not give up on a shield that
    /// falls silent, since no other node can replace it.
    Upstream(Upstream),
    /// Wait for this long, and then report [`Outcome::Nothing`].
    Pause(Duration),
}

/// How a step ended, if it brought no response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The search, or a hint, names this node as a holder.
    Found(NodeId),
    /// No holder is known. Or the node did not answer, fell silent, has no copy or does not
    /// know the site. Or the step was a pause, or was [interrupted](Step::is_interruptible).
    Nothing,
    /// A neighbour did not answer within [`COPY_TIMEOUT`].
    TimedOut,
    /// The node answered that it cannot reach the origin.
    OriginUnreachable,
    /// The node answered with any other refusal.
    Refused,
}

/// How far one fill has come.
#[derive(Clone, Debug)]
pub struct Route {
    object: ObjectId,
    /// Whether it asks other proxies before it goes upstream.
    uses_pool: bool,
    /// A node that has already failed this fill.
    avoided: Option<NodeId>,
    state: State,
}

#[derive(Clone, Debug)]
enum State {
    Searching,
    AskingNeighbour(NodeId),
    /// With the steps to try after the present one.
    AskingHomes(VecDeque<Step>),
    AskingGateway,
    Pausing,
    /// Asking the origin or the shield, after which there is nobody left.
    AskingLast,
}

impl PoolView<'_> {
    /// The proxies that this node asks for `object`, in turn. It is the home if there are none.
    pub fn homes(self, object: ObjectId) -> Vec<NodeId> {
        self.shares().homes(object, self.me)
    }

    /// A shield has the origin's whole limit. Without a shield the live proxies divide the limit,
    /// and a proxy that gets no share goes through a gateway.
    pub fn upstream(self) -> Upstream {
        match self.shield {
            Some(shield) if shield == self.me => Upstream::Origin,
            Some(shield) => Upstream::Shield(shield.clone()),
            None => {
                self.shares().gateway(self.me).cloned().map_or(Upstream::Origin, Upstream::Gateway)
            }
        }
    }

    /// This node's part of the `whole` queue for the origin, when it asks the origin itself.
    pub fn queue_share(self, whole: usize) -> usize {
        if self.shield.is_some() { whole } else { self.shares().share_of(whole, self.me) }
    }

    /// The proxies to ask for a stale copy of `object`, in turn and each for [`COPY_TIMEOUT`]. The
    /// first in rank stand in for a home, so they are the most likely to have a copy.
    pub fn stale_sources(self, object: ObjectId) -> Vec<NodeId> {
        let others = rank(object, self.proxies).into_iter().filter(|node| node != self.me);
        others.take(STALE_SOURCES).collect()
    }

    fn shares(&self) -> LimitShares<'_> {
        // Behind a shield, a proxy needs no share of the limit to be a home.
        let limit = if self.shield.is_some() { usize::MAX } else { self.origin_limit };
        LimitShares::new(self.proxies, limit)
    }
}

impl Step {
    /// Whether the driver must drop this step, and report [`Outcome::Nothing`], as soon as the fill
    /// is asked as home. A home that others wait on must not wait on them, whatever its own view.
    pub fn is_interruptible(&self) -> bool {
        matches!(self, Self::Relay(_) | Self::Home(_))
    }
}

impl Route {
    /// A fill that other requests may not wait on (`is_shared` is false) goes straight upstream.
    /// The node to `avoid` is not asked as a neighbour, a relay or a home.
    pub fn new(object: ObjectId, is_shared: bool, avoid: Option<NodeId>) -> Self {
        Self { object, uses_pool: is_shared, avoided: avoid, state: State::Searching }
    }

    /// Call this once, before any [`Self::next_step`].
    pub fn first_step(&mut self, context: &Context) -> Step {
        let PoolView { me, proxies, shield, .. } = context.pool;
        self.uses_pool &= shield != Some(me) && proxies != std::slice::from_ref(me);
        if !self.uses_pool {
            self.ask_upstream(context)
        } else if context.is_asked_as_home || context.next_hop.is_some() {
            self.ask_first_home(context)
        } else {
            Step::Search
        }
    }

    /// Returns the step that follows the `outcome` of the last one. `None` means that the fill has
    /// failed: with the last step's refusal if it had one, and otherwise as unreachable.
    pub fn next_step(&mut self, outcome: Outcome, context: &Context) -> Option<Step> {
        Some(match (&mut self.state, outcome) {
            (State::Searching, Outcome::Found(node)) if self.avoided.as_ref() != Some(&node) => {
                self.state = State::AskingNeighbour(node.clone());
                Step::Neighbour(node)
            }
            (State::AskingNeighbour(node), Outcome::TimedOut) => {
                self.avoided = Some(node.clone());
                self.ask_first_home(context)
            }
            (State::Searching | State::AskingNeighbour(_), _) => self.ask_first_home(context),
            (State::AskingHomes(_), Outcome::Refused) => return None,
            // It may be only the home that cannot reach the origin.
            (State::AskingHomes(_), Outcome::OriginUnreachable) => self.ask_upstream(context),
            (State::AskingHomes(rest), _) => {
                let rest = std::mem::take(rest);
                self.ask_next_home(rest, context)
            }
            // A dead gateway's share passes to another proxy once the gateway is known to be down.
            (State::AskingGateway, Outcome::Nothing) if !context.is_overdue => {
                self.state = State::Pausing;
                Step::Pause(GATEWAY_PAUSE)
            }
            (State::Pausing, _) => self.ask_upstream(context),
            (State::AskingGateway | State::AskingLast, _) => return None,
        })
    }

    /// Whether the driver may now ask the [`PoolView::stale_sources`], if upstream is slow or has
    /// failed. This is true from the first upstream step on, unless the fill went straight there.
    pub fn may_ask_for_stale(&self) -> bool {
        self.uses_pool
            && matches!(self.state, State::AskingGateway | State::Pausing | State::AskingLast)
    }

    fn ask_first_home(&mut self, context: &Context) -> Step {
        if context.is_asked_as_home {
            return self.ask_upstream(context);
        }
        let mut homes = context.pool.homes(self.object);
        homes.retain(|home| self.avoided.as_ref() != Some(home));
        let relay = self.relay(&homes, context).map(Step::Relay);
        let steps = relay.into_iter().chain(homes.into_iter().map(Step::Home)).collect();
        self.ask_next_home(steps, context)
    }

    fn ask_next_home(&mut self, mut steps: VecDeque<Step>, context: &Context) -> Step {
        match steps.pop_front() {
            Some(step) if !context.is_asked_as_home => {
                self.state = State::AskingHomes(steps);
                step
            }
            _ => self.ask_upstream(context),
        }
    }

    /// Returns a proxy that is on the way to the first of `homes`, and ranks above this one.
    fn relay(&self, homes: &[NodeId], context: &Context) -> Option<NodeId> {
        let (next_hop, me) = (context.next_hop?, context.pool.me);
        let (home, others) = homes.split_first()?;
        let ranked = rank(self.object, &[others, std::slice::from_ref(me)].concat());
        let above = [home.clone()].into_iter().chain(ranked.into_iter().take_while(|it| it != me));
        next_hop(&Vec::from_iter(above)).filter(|next| next != home)
    }

    fn ask_upstream(&mut self, context: &Context) -> Step {
        let upstream = context.pool.upstream();
        self.state = match upstream {
            Upstream::Gateway(_) => State::AskingGateway,
            Upstream::Origin | Upstream::Shield(_) => State::AskingLast,
        };
        Step::Upstream(upstream)
    }
}

#[cfg(test)]
mod tests;
