//! All that the crowd, the faults and the operator share.

use std::time::Instant;

use parking_lot::Mutex;

use crate::common::namespaces::{Host, Switch};
use crate::nodes::Nodes;
use crate::operator::Versions;
use crate::origin::Origin;
use crate::resolver::Resolver;
use crate::results::Results;

pub(crate) struct World {
    pub(crate) nodes: Nodes,
    pub(crate) origin: Origin,
    /// The crowd's machine, and the operator's.
    pub(crate) visitors: Host,
    pub(crate) resolver: Resolver,
    pub(crate) versions: Versions,
    pub(crate) results: Mutex<Results>,
    /// Held while an origin cannot be reached, and while a purged page is fetched again, so that
    /// the two never overlap. No node could serve a page that was purged while its origin is away.
    pub(crate) upstream: Mutex<()>,
    began: Instant,
    _switch: Switch,
}

impl World {
    pub(crate) fn start() -> Self {
        let switch = Switch::new();
        let (origin, visitors) = (Origin::start(switch.plug("origin", 2)), switch.plug("crowd", 3));
        let nodes = Nodes::start(&switch, origin.address(), &visitors);
        let (resolver, versions, results, upstream) = Default::default();
        let began = Instant::now();
        Self {
            nodes,
            origin,
            visitors,
            resolver,
            versions,
            results,
            upstream,
            began,
            _switch: switch,
        }
    }

    /// Prints an event with the time since the start.
    pub(crate) fn log(&self, what: &str) {
        println!("{:>6.1} s  {what}", self.began.elapsed().as_secs_f64());
    }
}
