//! Sorts a batch of purges by how their copies are found.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use floodway_http::policy::escapes::normalize_escapes;
use floodway_http::policy::url::Url;
use floodway_overlay::names::{ObjectId, SiteName};
use floodway_overlay::protocol::publish::SwitchId;
use floodway_overlay::protocol::purge::{Purge, PurgeMode, PurgeTarget};
use floodway_overlay::purge::PurgeWork;

use crate::cache::{CachedResponse, Tags, has_tag};
use crate::site::Hosts;

/// The purges of one mode.
pub(super) struct Batch<'a> {
    hosts: &'a Hosts,
    pub objects: HashSet<ObjectId>,
    /// Objects that keep only the copies which this refresh has brought.
    pub refreshed: Vec<(ObjectId, SwitchId)>,
    sweeps: HashMap<SiteName, Sweep>,
    everything: bool,
}

/// The purges of one site that need a pass through the whole cache.
#[derive(Default)]
struct Sweep {
    prefixes: Vec<String>,
    tags: Tags,
}

impl<'a> Batch<'a> {
    fn empty(hosts: &'a Hosts) -> Self {
        let (objects, refreshed, sweeps) = Default::default();
        Self { hosts, objects, refreshed, sweeps, everything: false }
    }

    pub(super) fn of_object(hosts: &'a Hosts, object: ObjectId) -> Self {
        Self { objects: [object].into(), ..Self::empty(hosts) }
    }

    pub(super) fn of(hosts: &'a Hosts, work: &PurgeWork, mode: PurgeMode) -> Self {
        let everything = work.everything && mode == PurgeMode::Hard;
        let mut batch = Self { everything, ..Self::empty(hosts) };
        work.purges.iter().filter(|purge| purge.mode() == mode).for_each(|purge| batch.add(purge));
        batch
    }

    fn add(&mut self, Purge { site, targets }: &Purge) {
        let Self { hosts, objects, refreshed, sweeps, .. } = self;
        let Some(host) = hosts.find(site.as_str()) else { return };
        for target in targets {
            match target {
                PurgeTarget::Path(path) => objects.extend(host.site.objects_at(path)),
                PurgeTarget::Refreshed { path, by } => {
                    refreshed.extend(host.site.objects_at(path).into_iter().map(|it| (it, *by)))
                }
                PurgeTarget::Prefix(prefix) => {
                    // It may end in a parameter that the key leaves out.
                    objects.extend(host.site.objects_at(prefix));
                    let prefix = normalize_escapes(prefix).into();
                    sweeps.entry(site.clone()).or_default().prefixes.push(prefix)
                }
                PurgeTarget::Tag(tag) => {
                    let tags = &mut sweeps.entry(site.clone()).or_default().tags;
                    Arc::make_mut(tags).insert(tag.to_ascii_lowercase().into());
                }
            }
        }
    }

    pub(super) fn needs_sweep(&self) -> bool {
        self.everything || !self.sweeps.is_empty()
    }

    /// Whether the pass through the cache takes this copy.
    pub(super) fn sweeps(&self, copy: &CachedResponse) -> bool {
        self.covers(&copy.url)
            || self.sweep_of(&copy.url).is_some_and(|it| has_tag(&copy.headers, &it.tags))
    }

    pub(super) fn names(&self, object: ObjectId, url: &Url) -> bool {
        self.objects.contains(&object) || self.covers(url)
    }

    /// Whether a prefix names this URL.
    pub(super) fn covers(&self, url: &Url) -> bool {
        let mut prefixes = self.sweep_of(url).into_iter().flat_map(|sweep| &sweep.prefixes);
        self.everything || prefixes.any(|prefix| url.target().starts_with(prefix))
    }

    /// The tags that are purged at this URL's site, if there are any.
    pub(super) fn tags(&self, url: &Url) -> Option<Tags> {
        self.sweep_of(url).map(|sweep| sweep.tags.clone()).filter(|tags| !tags.is_empty())
    }

    fn sweep_of(&self, url: &Url) -> Option<&Sweep> {
        self.sweeps.get(&self.hosts.find(url.host())?.site.settings.name)
    }
}
