//! Brings this node's mirrors up to date from the other nodes. It never asks an origin.
//!
//! Every node that keeps a mirror keeps all of it. So one survivor can serve the whole site.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use floodway_proxies::mirror::NotPinned;
use futures_util::{StreamExt, stream};
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::manifest::{Bucket, Entry, MAX_URLS, Outline};
use super::site::{Mirror, PinGuard};
use super::{Mirrors, crawler_of};
use crate::control::{Command, Operator};

const PERIOD: Duration = Duration::from_secs(2);
/// A node asks the crawler in each period. In every so many it also asks one other node.
const PERIODS_PER_OTHER: u32 = 3;
/// How soon a node tries again for pages that it could not take.
const RETRY: Duration = Duration::from_secs(20);
const AT_ONCE: usize = 4;

/// For each node, site and bucket: the two digests that were last compared, and until when that holds.
type Compared = HashMap<(NodeId, SiteName, usize), ([u64; 2], Instant)>;

pub(super) async fn run(mirrors: Arc<Mirrors>, operator: Operator) {
    let mut compared = Compared::new();
    for period in 0_u32.. {
        sleep(PERIOD).await;
        compared.retain(|_, (_, until)| Instant::now() < *until);
        for node in sources(&mirrors, period.is_multiple_of(PERIODS_PER_OTHER)) {
            if let Err(error) = take_from(&mirrors, &operator, &node, &mut compared).await {
                debug!(%node, %error, "a node did not list its mirrors");
            }
        }
    }
}

fn sources(mirrors: &Mirrors, with_another: bool) -> BTreeSet<NodeId> {
    let (pool, mut sources, mut keepers) =
        (mirrors.pool.snapshot(), BTreeSet::new(), BTreeSet::new());
    for mirror in mirrors.all() {
        sources.extend(crawler_of(&mirror.site, &pool));
        keepers.extend(pool.config.mirror_keepers(&mirror.site).map(|node| node.name.clone()));
    }
    let is_other = |node: &NodeId| node != mirrors.pool.me() && pool.is_up(node);
    let others = keepers
        .into_iter()
        .filter(|node| with_another && is_other(node) && !sources.contains(node));
    let another = others.choose(&mut rand::rng());
    sources.into_iter().filter(is_other).chain(another).collect()
}

async fn take_from(
    mirrors: &Mirrors,
    operator: &Operator,
    node: &NodeId,
    compared: &mut Compared,
) -> Result<()> {
    let outlines: BTreeMap<SiteName, Outline> = operator.ask(node, &Command::Mirrors).await?;
    for (site, theirs) in outlines {
        let Some(mirror) = mirrors.get(&site) else { continue };
        let ours = || mirror.manifest.lock().outline().digests;
        for (bucket, digests) in
            ours().into_iter().zip(theirs.digests).map(<[_; 2]>::from).enumerate()
        {
            let key = (node.clone(), site.clone(), bucket);
            if digests[0] == digests[1]
                || compared.get(&key).is_some_and(|(last, _)| *last == digests)
            {
                continue;
            }
            let command = Command::MirrorEntries { site: site.clone(), bucket };
            let entries = stream::iter(operator.ask::<Bucket>(node, &command).await?);
            let take = |(object, entry)| take(mirrors, &mirror, node, object, entry);
            entries.for_each_concurrent(AT_ONCE, take).await;
            compared.insert(key, ([ours()[bucket], digests[1]], Instant::now() + RETRY));
        }
        theirs.crawl.into_iter().for_each(|crawl| mirror.manifest.lock().merge_crawl(crawl));
    }
    Ok(())
}

/// A page is listed only once its copy is here, so a node never offers what it does not have.
async fn take(mirrors: &Mirrors, mirror: &Mirror, node: &NodeId, object: ObjectId, entry: Entry) {
    let Some(page) = &entry.page else { return mirror.merge_removal(object, entry) };
    let (held, pages) = match &*mirror.manifest.lock() {
        manifest if manifest.would_take(object, &entry) => {
            (manifest.page(object).cloned(), manifest.size().0)
        }
        _ => return,
    };
    let _guard = PinGuard(mirror, object);
    if held.as_ref().is_none_or(|held| held.digest != page.digest) {
        // This node's pool file may have other rules.
        let Some(Ok(url)) = mirror.cache.key(&mirror.site, &page.url) else { return };
        // While a crawl replaces many pages, the old and the new are both listed.
        if ObjectId::of(url.as_str()) != object
            || pages >= 2 * MAX_URLS
            || mirrors.is_disk_resting()
        {
            return;
        }
        let room = mirrors.room() + held.map_or(0, |held| held.bytes);
        let taken = match page.bytes {
            bytes if bytes > room => Err(NotPinned::TooLarge(bytes)),
            _ => mirror.cache.take_from(node, &url, room).await,
        };
        match taken {
            Ok(_) => {}
            Err(NotPinned::Excluded(_)) => return mirror.remove(object),
            Err(NotPinned::TooLarge(_)) => return mirror.note_lack_of_room(),
            Err(NotPinned::Missing) => return,
        }
    }
    mirror.manifest.lock().merge(object, entry);
}
