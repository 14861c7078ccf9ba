//! Sorts a batch of purges by how their copies are found.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use floodway_http::policy::escapes::normalize_escapes;
use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::publish::SwitchId;
use floodway_overlay::protocol::purge::{PurgeMode, PurgeTarget};
use floodway_overlay::purge::PurgeWork;

use crate::cache::{Ban, Tags};
use crate::site::{Hosts, Site};

/// The purges of one mode.
#[derive(Default)]
pub(super) struct Batch {
    pub objects: HashSet<ObjectId>,
    /// Objects that keep only the copies which this refresh has brought.
    pub refreshed: Vec<(ObjectId, SwitchId)>,
    /// One for each site that has a purge by prefix or tag.
    pub bans: Vec<Ban>,
}

impl Batch {
    pub(super) fn of_object(object: ObjectId) -> Self {
        Self { objects: [object].into(), ..Self::default() }
    }

    pub(super) fn of(hosts: &Hosts, work: &PurgeWork, mode: PurgeMode) -> Self {
        let (mut batch, mut bans) = (Self::default(), BTreeMap::new());
        for purge in work.purges.iter().filter(|purge| purge.mode() == mode) {
            let Some(site) = hosts.find(purge.site.as_str()).map(|host| &host.site) else {
                continue;
            };
            let ban = bans.entry(&site.settings.name).or_insert_with(|| Ban {
                hosts: Some(site.names().map(ToString::to_string).collect()),
                prefixes: Vec::new(),
                tags: Tags::default(),
            });
            purge.targets.iter().for_each(|target| batch.add(site, target, ban));
        }
        batch.bans.extend(bans.into_values().filter(|it| it.prefixes.len() + it.tags.len() > 0));
        batch
            .bans
            .extend((work.everything && mode == PurgeMode::Hard).then(|| Ban::of_whole(None)));
        batch
    }

    fn add(&mut self, site: &Site, target: &PurgeTarget, ban: &mut Ban) {
        match target {
            PurgeTarget::Path(path) => self.objects.extend(site.objects_at(path)),
            PurgeTarget::Refreshed { path, by } => {
                self.refreshed.extend(site.objects_at(path).into_iter().map(|it| (it, *by)))
            }
            PurgeTarget::Prefix(prefix) => {
                // It may end in a parameter that the key leaves out.
                self.objects.extend(site.objects_at(prefix));
                ban.prefixes.push(normalize_escapes(prefix).into());
            }
            PurgeTarget::Tag(tag) => {
                Arc::make_mut(&mut ban.tags).insert(tag.to_ascii_lowercase().into());
            }
        }
    }

    pub(super) fn names(&self, object: ObjectId, url: &Url) -> bool {
        self.objects.contains(&object) || self.covers(url)
    }

    /// Whether a prefix names this URL.
    pub(super) fn covers(&self, url: &Url) -> bool {
        self.bans.iter().any(|ban| ban.covers(url))
    }

    /// The tags that are purged at this URL's site, if there are any.
    pub(super) fn tags(&self, url: &Url) -> Option<Tags> {
        let ban = self.bans.iter().find(|ban| !ban.tags.is_empty() && ban.is_for(url.host()))?;
        Some(ban.tags.clone())
    }
}
