//! All that the crowd, the faults and the operator share.

use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;

use crate::common::namespaces::{Host, Switch};
use crate::common::wait::until_eq_within;
use crate::nodes::{Node, Nodes};
use crate::operator;
use crate::origin::Origin;
use crate::pages::Site;
use crate::resolver::Resolver;
use crate::results::{Event, Results};
use crate::versions::Versions;

/// A crawl that has failed is begun again after 30 s, and a page that a node could not take after 20 s.
const MIRROR_DEADLINE: Duration = Duration::from_secs(120);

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
        operator::publish(&visitors);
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

    /// Waits until every node is up, and has every public page of the sites that it serves.
    pub(crate) fn await_whole_mirrors(&self) {
        let incomplete = || {
            sleep(Duration::from_millis(250));
            let status = self.visitors.command("floodway status --json").output().unwrap().stdout;
            let status: Value = serde_json::from_slice(&status).unwrap_or_default();
            let mirrors = Site::MIRRORED.into_iter().filter_map(|site| {
                let mirror = &status["sites"][site.name()]["mirror"];
                let is_whole =
                    |node: &Node| mirror["nodes"][node.host.name] == site.mirrored_urls();
                (!self.nodes.keepers(site).iter().all(is_whole)).then(|| mirror.to_string())
            });
            String::from_iter(mirrors)
        };
        until_eq_within(MIRROR_DEADLINE, "the mirrors that are not whole", incomplete, "");
        self.log("every mirror is whole");
    }

    pub(crate) fn note(&self, event: Event) {
        self.results.lock().note_event(event);
    }

    pub(crate) fn note_wrong(&self, what: String) {
        self.log(&format!("  wrong: {what}"));
        self.results.lock().note_wrong_answer(what);
    }

    /// Counts an event, and prints it.
    pub(crate) fn announce(&self, event: Event, detail: &str) {
        self.log(format!("{}: {detail}", event.name()).trim_end_matches(": "));
        self.note(event);
    }

    /// Prints an event with the time since the start.
    pub(crate) fn log(&self, what: &str) {
        println!("{:>6.1} s  {what}", self.began.elapsed().as_secs_f64());
    }
}
