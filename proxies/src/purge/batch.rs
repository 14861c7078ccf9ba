//! Sorts a batch of purges by how their copies are found.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use floodway_http::policy::escapes::normalize_escapes;
use floodway_http::policy::url::Url;
use floodway_overlay::names::{ObjectId, SiteName};
use floodway_overlay::protocol::publish::SwitchId;
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};

use crate::cache::Tags;
use crate::site::Hosts;

#[derive(Default)]
pub(super) struct Batch {
    pub objects: HashSet<ObjectId>,
    /// Objects that keep only the copies which this refresh has brought.
    pub refreshed: Vec<(ObjectId, SwitchId)>,
    pub sweeps: HashMap<SiteName, Sweep>,
}

/// The purges of one site that need a pass through the whole cache.
#[derive(Default)]
pub(super) struct Sweep {
    prefixes: Vec<String>,
    pub tags: Tags,
}

impl Sweep {
    pub(super) fn covers(&self, url: &Url) -> bool {
        self.prefixes.iter().any(|prefix| url.target().starts_with(prefix))
    }
}

impl Batch {
    pub(super) fn of(hosts: &Hosts, purges: &[Purge]) -> Self {
        let Self { mut objects, mut refreshed, mut sweeps } = Self::default();
        for Purge { site, targets } in purges {
            let Some(host) = hosts.find(site.as_str()) else { continue };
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
        Self { objects, refreshed, sweeps }
    }
}
