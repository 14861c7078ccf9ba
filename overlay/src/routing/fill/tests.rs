use std::collections::BTreeMap;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Outcome::{Found, Nothing, OriginUnreachable, Refused, TimedOut};
use super::Step::{Home, Neighbour, Pause, Relay, Search};
use super::*;

const ORIGIN: Step = Step::Upstream(Upstream::Origin);

fn object() -> ObjectId {
    ObjectId::of("http://example.org/")
}

/// Four proxies by name, and the same four by their rank for [`object`].
fn proxies() -> ([NodeId; 4], [NodeId; 4]) {
    let by_name = ["a", "b", "c", "d"].map(|name| name.parse().unwrap());
    let by_rank = rank(object(), &by_name).try_into().unwrap();
    (by_name, by_rank)
}

fn context<'a>(me: &'a NodeId, proxies: &'a [NodeId]) -> Context<'a> {
    let pool = PoolView { me, proxies, shield: None, origin_limit: 8 };
    Context { pool, next_hop: None, is_asked_as_home: false, is_overdue: false }
}

fn route() -> Route {
    Route::new(object(), true, None)
}

/// The first step and the one after each of `outcomes`, until the route fails.
fn steps(route: &mut Route, context: &Context, outcomes: &[Outcome]) -> Vec<Step> {
    let first = route.first_step(context);
    let rest = outcomes.iter().map_while(|outcome| route.next_step(outcome.clone(), context));
    [first].into_iter().chain(rest).collect()
}

#[test]
fn a_fill_asks_a_neighbour_then_those_above_it_in_rank_and_then_the_origin() {
    let (all, [first, second, me, last]) = proxies();
    let outcomes = [Found(last.clone()), Refused, Nothing, Nothing, Refused];
    assert_eq!(
        steps(&mut route(), &context(&me, &all), &outcomes),
        [Search, Neighbour(last), Home(first), Home(second), ORIGIN]
    );
}

#[test]
fn a_homes_refusal_is_final_unless_it_cannot_reach_the_origin() {
    let (all, [home, _, me, _]) = proxies();
    for (outcome, next) in [(Refused, None), (OriginUnreachable, Some(ORIGIN))] {
        let (mut route, context) = (route(), context(&me, &all));
        assert_eq!(steps(&mut route, &context, &[Nothing]), [Search, Home(home.clone())]);
        assert_eq!(route.next_step(outcome, &context), next);
        assert_eq!(route.may_ask_for_stale(), next.is_some());
    }
}

#[test]
fn a_node_that_has_failed_the_fill_is_not_asked_again() {
    let (all, [home, second, me, _]) = proxies();
    let (context, found) = (context(&me, &all), Found(home.clone()));
    assert_eq!(
        steps(&mut route(), &context, &[found.clone(), TimedOut]),
        [Search, Neighbour(home.clone()), Home(second.clone())]
    );
    let mut resumed = Route::new(object(), true, Some(home));
    assert_eq!(steps(&mut resumed, &context, &[found]), [Search, Home(second)]);
}

#[test]
fn a_fill_that_is_asked_as_home_asks_no_other_home() {
    let (all, [.., me]) = proxies();
    let before = context(&me, &all);
    let asked = Context { is_asked_as_home: true, ..before };
    assert_eq!(route().first_step(&asked), ORIGIN);
    let mut route = route();
    assert!(steps(&mut route, &before, &[Nothing])[1].is_interruptible());
    assert_eq!(route.next_step(Nothing, &asked), Some(ORIGIN));
}

#[test]
fn under_demand_a_relay_replaces_the_search_unless_it_is_the_home() {
    let (all, [home, second, me, _]) = proxies();
    let steps_by = |next_hop: NextHop| {
        let context = Context { next_hop: Some(next_hop), ..context(&me, &all) };
        steps(&mut route(), &context, &[Nothing])
    };
    assert_eq!(
        steps_by(&|above| above.last().cloned()),
        [Relay(second.clone()), Home(home.clone())]
    );
    assert_eq!(steps_by(&|above| above.first().cloned()), [Home(home), Home(second)]);
}

#[test]
fn a_shield_a_lone_proxy_and_an_unshared_fill_go_straight_upstream() {
    let (all, [.., me]) = proxies();
    let mut shield = context(&me, &all);
    shield.pool.shield = Some(&me);
    let alone = context(&me, std::slice::from_ref(&me));
    for (is_shared, context) in [(true, shield), (true, alone), (false, context(&me, &all))] {
        let mut route = Route::new(object(), is_shared, None);
        assert_eq!(steps(&mut route, &context, &[Refused]), [ORIGIN]);
        assert!(!route.may_ask_for_stale());
    }
}

#[test]
fn behind_a_shield_any_proxy_can_be_a_home() {
    let (all, [home, ..]) = proxies();
    let shield: NodeId = "shield".parse().unwrap();
    let mut context = context(&home, &all);
    (context.pool.shield, context.pool.origin_limit) = (Some(&shield), 1);
    assert_eq!(
        steps(&mut route(), &context, &[Nothing, Nothing]),
        [Search, Step::Upstream(Upstream::Shield(shield.clone()))]
    );
}

#[test]
fn a_silent_gateway_is_tried_again_until_it_is_replaced_or_the_fill_is_overdue() {
    let (all @ [a, b, ..], _) = &proxies();
    let mut context = Context { is_asked_as_home: true, ..context(b, all) };
    context.pool.origin_limit = 1;
    let (mut route, gateway) = (route(), Step::Upstream(Upstream::Gateway(a.clone())));
    assert_eq!(
        steps(&mut route, &context, &[Nothing, Nothing]),
        [gateway.clone(), Pause(GATEWAY_PAUSE), gateway]
    );
    assert_eq!(route.clone().next_step(OriginUnreachable, &context), None);
    assert_eq!(route.clone().next_step(Nothing, &Context { is_overdue: true, ..context }), None);
    route.next_step(Nothing, &context);
    context.pool.proxies = &all[1..];
    assert_eq!(route.next_step(Nothing, &context), Some(ORIGIN));
}

#[test]
fn a_stale_copy_is_looked_for_at_the_other_proxies_in_rank() {
    let (all, [first, me, third, last]) = proxies();
    assert_eq!(context(&me, &all).pool.stale_sources(object()), [first, third, last]);
}

/// Fills of one object, at proxies that see a new random member list at every step.
struct Fills {
    rng: ChaCha8Rng,
    nodes: Vec<NodeId>,
    object: ObjectId,
    shield: Option<NodeId>,
    fills: BTreeMap<NodeId, Fill>,
}

struct Fill {
    route: Route,
    step: Option<Step>,
    /// The node whose fill it has joined, until that fill ends.
    waits_on: Option<NodeId>,
    is_asked_as_home: bool,
}

impl Fills {
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let count = rng.random_range(2..8);
        let nodes = Vec::from_iter((0..count).map(|n| format!("n{n}").parse::<NodeId>().unwrap()));
        let shield = nodes.choose(&mut rng).filter(|_| seed.is_multiple_of(4)).cloned();
        let object = ObjectId::of(&seed.to_string());
        Self { rng, nodes, object, shield, fills: BTreeMap::new() }
    }

    /// A request joins the fill at `node`, or begins it.
    fn join(&mut self, node: &NodeId, as_home: bool) {
        let route = Route::new(self.object, true, None);
        let new = Fill { route, step: None, waits_on: None, is_asked_as_home: false };
        let fill = self.fills.entry(node.clone()).or_insert(new);
        fill.is_asked_as_home |= as_home;
        if fill.step.as_ref().is_none_or(|step| as_home && step.is_interruptible()) {
            self.advance(node, Nothing);
        }
    }

    fn advance(&mut self, me: &NodeId, outcome: Outcome) {
        let Self { rng, nodes, .. } = self;
        let proxies =
            Vec::from_iter(nodes.iter().filter(|&it| it == me || rng.random_bool(0.7)).cloned());
        let (origin_limit, hop) = (rng.random_range(1..8), rng.random_range(0..8));
        let next_hop = |above: &[NodeId]| above.get(hop % above.len()).cloned();
        let fill = self.fills.get_mut(me).unwrap();
        let context = Context {
            pool: PoolView { me, proxies: &proxies, shield: self.shield.as_ref(), origin_limit },
            next_hop: rng.random_bool(0.5).then_some(&next_hop),
            is_asked_as_home: fill.is_asked_as_home,
            is_overdue: rng.random_bool(0.2),
        };
        fill.step = match fill.step {
            None => Some(fill.route.first_step(&context)),
            Some(_) => fill.route.next_step(outcome, &context),
        };
        let Some(step) = fill.step.clone() else { return self.end(me) };
        fill.waits_on = awaited(&step).cloned();
        if let Some(node) = awaited(&step) {
            self.join(node, !matches!(step, Relay(_)));
        }
    }

    fn end(&mut self, node: &NodeId) {
        self.fills.remove(node);
        for fill in self.fills.values_mut() {
            fill.waits_on.take_if(|awaited| awaited == node);
        }
    }

    fn waits_on_itself(&self, node: &NodeId) -> bool {
        let next = |waiter: &&NodeId| self.fills.get(*waiter)?.waits_on.as_ref();
        std::iter::successors(next(&node), next).take(self.nodes.len()).any(|it| it == node)
    }
}

/// The node whose fill a step waits on.
fn awaited(step: &Step) -> Option<&NodeId> {
    match step {
        Relay(node) | Home(node) => Some(node),
        Step::Upstream(Upstream::Gateway(node) | Upstream::Shield(node)) => Some(node),
        Search | Neighbour(_) | Pause(_) | Step::Upstream(Upstream::Origin) => None,
    }
}

#[test]
fn no_fill_waits_on_itself_however_the_member_lists_differ() {
    for seed in 0..1000 {
        let mut pool = Fills::new(seed);
        for _ in 0..60 {
            let node = pool.nodes.choose(&mut pool.rng).unwrap().clone();
            if pool.fills.contains_key(&node) {
                let found = Found(pool.nodes.choose(&mut pool.rng).unwrap().clone());
                let outcomes = [found, Nothing, Nothing, TimedOut, OriginUnreachable, Refused];
                let outcome = outcomes.into_iter().choose(&mut pool.rng).unwrap();
                pool.advance(&node, outcome);
            } else {
                pool.join(&node, false);
            }
            assert!(!pool.nodes.iter().any(|node| pool.waits_on_itself(node)), "seed {seed}");
        }
    }
}
