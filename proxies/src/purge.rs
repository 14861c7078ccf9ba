//! Drops what is purged, and keeps it from coming back from a fill in flight or from a peer.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::escapes::{likely_spellings, normalize_escapes};
use floodway_http::policy::purge_request::Unsupported;
use floodway_http::policy::url::Url;
use floodway_http::policy::{fields, purge_request};
use floodway_http::refusal::Refusal;
use floodway_overlay::{ObjectId, Purge, PurgeMark, PurgeWork, SiteName, SwitchId, Target};
use http::HeaderMap;
use tokio::time::{Instant, timeout};

use crate::ask::Ask;
use crate::proxy::Proxy;
use crate::reply::Reply;
use crate::respond;
use crate::site::Hosts;

/// How long a node that is behind an asking peer waits for the purges that it lacks.
const CATCH_UP: Duration = Duration::from_millis(500);

/// In lower case.
pub(crate) type Tags = Arc<HashSet<Vec<u8>>>;

/// Whether a response names one of `tags`.
pub(crate) fn has_tag(response: &HeaderMap, tags: &Tags) -> bool {
    let lists =
        ["cache-tag", "surrogate-key"].into_iter().flat_map(|name| fields::members(response, name));
    // The first is separated by commas and the second by spaces. A tag of the first may hold spaces.
    let mut named = lists.flat_map(|member| member.split(u8::is_ascii_whitespace).chain([member]));
    !tags.is_empty() && named.any(|tag| tags.contains(&tag.to_ascii_lowercase()))
}

/// What a batch of purges names.
#[derive(Default)]
struct Named {
    objects: HashSet<ObjectId>,
    /// Each keeps the copies that its refresh has brought.
    refreshed: Vec<(ObjectId, SwitchId)>,
    sweeps: HashMap<SiteName, Sweep>,
}

/// What is purged of one site, apart from single URLs.
#[derive(Default)]
struct Sweep {
    prefixes: Vec<String>,
    tags: Tags,
}

impl Sweep {
    fn covers(&self, url: &Url) -> bool {
        self.prefixes.iter().any(|prefix| url.target().starts_with(prefix))
    }
}

impl Proxy {
    /// Returns how many copies it dropped. It may go through the whole cache.
    pub fn purge(&self, work: &PurgeWork) -> usize {
        let hosts = &self.setup.load_full().hosts;
        let Named { mut objects, refreshed, sweeps } = Self::sort_out(hosts, &work.purges);
        objects.extend(self.staged_for(&objects));
        let sweep_of = |url: &Url| sweeps.get(&hosts.find(url.host())?.site.settings.name);
        let covers =
            |url: &Url| work.everything || sweep_of(url).is_some_and(|sweep| sweep.covers(url));

        self.purging.send_replace(work.mark.clone());
        let is_named = |object, url: &Url| objects.contains(&object) || covers(url);
        let tags =
            |url: &Url| sweep_of(url).map(|sweep| sweep.tags.clone()).filter(|it| !it.is_empty());
        self.void_refreshes(Instant::now(), is_named);
        self.void_tagged(tags);
        // Fills first: one that ends in between is then in the cache.
        self.fills.purge(is_named, tags);
        let mut dropped = objects.iter().map(|&object| self.cache.remove(object, |_| true)).sum();
        for (object, by) in refreshed {
            dropped += self.drop_unrefreshed(object, by);
        }
        if work.everything || !sweeps.is_empty() {
            dropped += self.cache.sweep(|copy| {
                covers(&copy.url)
                    || sweep_of(&copy.url).is_some_and(|sweep| has_tag(&copy.headers, &sweep.tags))
            });
        }
        self.purged.send_replace(work.mark.clone());
        dropped
    }

    fn sort_out(hosts: &Hosts, purges: &[Purge]) -> Named {
        let Named { mut objects, mut refreshed, mut sweeps } = Named::default();
        for Purge { site, targets } in purges {
            let Some(host) = hosts.find(site.as_str()) else { continue };
            for target in targets {
                match target {
                    Target::Path(path) => objects.extend(host.site.objects_at(path)),
                    Target::Refreshed { path, by } => {
                        refreshed.extend(host.site.objects_at(path).into_iter().map(|it| (it, *by)))
                    }
                    Target::Prefix(prefix) => {
                        // It may end in a parameter that the key leaves out.
                        objects.extend(host.site.objects_at(prefix));
                        let prefix = normalize_escapes(prefix).into();
                        sweeps.entry(site.clone()).or_default().prefixes.push(prefix)
                    }
                    Target::Tag(tag) => {
                        let tags = &mut sweeps.entry(site.clone()).or_default().tags;
                        Arc::make_mut(tags).insert(tag.to_ascii_lowercase().into());
                    }
                }
            }
        }
        Named { objects, refreshed, sweeps }
    }

    /// Makes sure that nothing which an asking peer knows to be purged is sent to it. If the purges
    /// do not come, there is no telling whether they name this object, so it goes.
    pub(crate) async fn catch_up(&self, theirs: &PurgeMark, object: ObjectId) {
        let mut ours = self.purged.subscribe();
        if timeout(CATCH_UP, ours.wait_for(|ours| ours.has_reached(theirs))).await.is_err() {
            self.outdate(object);
        }
    }
}

/// Answers an HTTP `PURGE`, once every live node has acted.
pub(crate) async fn requested(proxy: &Proxy, ask: &Ask) -> Reply {
    let site = &ask.host.site.settings;
    if !ask
        .caller
        .visitor()
        .is_some_and(|visitor| site.purge_from.iter().any(|network| network.contains(&visitor)))
    {
        return Refusal::Forbidden.into();
    }
    let targets = match purge_request::targets(ask.target.as_str(), &ask.headers) {
        Ok(targets) => targets,
        Err(Unsupported::Pattern) => return Refusal::PurgePattern.into(),
        Err(Unsupported::Field) => return Refusal::PurgeField.into(),
    };
    let Ok(purges) = Purge::of(&site.name, targets.into_iter().flat_map(spellings).collect())
    else {
        return Refusal::TooLongToPurge.into();
    };
    for purge in purges {
        if !proxy.pool.purge(purge).await {
            return Refusal::Unconfirmed.into();
        }
    }
    respond::purged()
}

fn spellings(target: Target) -> Vec<Target> {
    match target {
        Target::Path(path) => likely_spellings(&path).into_iter().map(Target::Path).collect(),
        Target::Prefix(start) => likely_spellings(&start).into_iter().map(Target::Prefix).collect(),
        other => vec![other],
    }
}

#[cfg(test)]
mod tests {
    use floodway_http::policy::head;

    use super::*;

    #[test]
    fn a_tag_is_found_whole_in_either_field() {
        let tags = Arc::new([b"sport".to_vec(), b"top news".to_vec()].into());
        for (lines, wanted) in [
            ("Cache-Tag: front,Sport", true),
            ("Cache-Tag: front\nCache-Tag: top news, x", true),
            ("Surrogate-Key: front  sport", true),
            ("Cache-Tag: sports, e-sport", false),
            ("X-Tag: sport", false),
        ] {
            assert_eq!(has_tag(&head(lines), &tags), wanted, "{lines}");
        }
    }
}
