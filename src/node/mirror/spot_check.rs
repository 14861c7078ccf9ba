//! Tells a site that has deleted a page from a server that has lost the site.
//!
//! After a disaster an origin may answer every URL alike: with a 404, a firewall's 403, a web server's
//! welcome page, or a redirect to its host. A crawl that believed it would empty the mirror. So before
//! a page gives way to such an answer, a sample of other pages must show that the site is still there.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_proxies::mirror::{Exclusion, Page};
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep};

use super::crawl::MIN_PAUSE;
use super::discovery::{MAX_TEXT, redirect};
use super::frontier::Link;
use super::links::Kind;
use super::site::Mirror;

/// Enough to find a page that is left, even if most have been deleted.
const SAMPLE: usize = 20;
/// An older copy says nothing of the origin as it is now.
const MAX_AGE: Duration = Duration::from_secs(15);
/// How long a result holds. A good one also runs out after [`SAMPLE`] uses.
const VALID_FOR: Duration = Duration::from_secs(15);
/// With fewer answers than this, one page that is there is enough.
const FEW: usize = 3;

#[derive(Default)]
pub(super) struct SpotCheck {
    last: Option<(bool, Instant)>,
    uses: usize,
    /// The first page that had each digest.
    digests: HashMap<u64, ObjectId>,
}

impl SpotCheck {
    /// Whether `page` may take the place of what the mirror has. A new front page that can be
    /// mirrored always may, since it can be the only notice that a site has in an emergency.
    pub(super) async fn believes(
        &mut self,
        mirror: &Mirror,
        link: &Link,
        page: &Page,
        is_front_page: bool,
    ) -> bool {
        let object = ObjectId::of(link.url.as_str());
        let listed = mirror.manifest.lock().page(object).cloned();
        let is_excluded = page.exclusion().is_some();
        if is_excluded && listed.is_none() || page.exclusion() == Some(Exclusion::Published) {
            return true;
        }
        let digest = mirror.cache.digest(page, MAX_TEXT).await;
        let is_like_another =
            digest.is_some_and(|it| *self.digests.entry(it).or_insert(object) != object);
        let Some(listed) = listed else { return true };
        let target = link.url.as_str().parse().ok().and_then(|base| redirect(&base, page));
        let leads_away =
            target.is_some_and(|it| mirror.cache.key(&mirror.site, it.as_str()).is_none());
        let is_suspect = match page.status.as_u16() {
            // Someone has closed the site on purpose.
            401 => false,
            _ if is_excluded => true,
            300.. => listed.status < 300 && (leads_away || !is_front_page),
            _ => is_like_another && digest != Some(listed.digest) && !is_front_page,
        };
        !is_suspect
            || self.passes(mirror, object, digest.filter(|_| page.status.is_success())).await
    }

    /// Whether the origin still has the site, judged by other pages than `suspect`, which has this
    /// `digest` if its answer is a page.
    async fn passes(&mut self, mirror: &Mirror, suspect: ObjectId, digest: Option<u64>) -> bool {
        // Such a page is the first sign of a welcome page, so no earlier pass holds.
        self.uses += if digest.is_some() { SAMPLE } else { 1 };
        let is_valid = |&(passed, at): &(bool, Instant)| {
            at.elapsed() < VALID_FOR && (!passed || self.uses < SAMPLE)
        };
        if let Some((passed, _)) = self.last.filter(is_valid) {
            return passed;
        }
        let passed = sample(mirror, suspect, digest).await;
        (self.last, self.uses) = (Some((passed, Instant::now())), 0);
        passed
    }
}

/// One page that is as it was shows the site, and so do two that differ from each other. A front
/// page shows nothing, since a crawl believes any.
async fn sample(mirror: &Mirror, suspect: ObjectId, suspects_digest: Option<u64>) -> bool {
    let pages = {
        let manifest = mirror.manifest.lock();
        let pages = manifest.pages().filter(|&(object, it)| {
            object != suspect && it.kind == Kind::Page && it.depth > 0 && it.status < 300
        });
        pages.map(|(_, page)| (page.url.clone(), page.digest)).sample(&mut rand::rng(), SAMPLE)
    };
    let (mut answers, mut digests) = (0, HashSet::new());
    for (url, listed) in pages {
        let Some(url) = Url::parse(&url) else { continue };
        let Ok(page) = mirror.cache.read(&url, Duration::ZERO).await else { continue };
        if page.is_fetched {
            sleep(MIN_PAUSE).await;
        } else if page.age() > MAX_AGE {
            continue;
        }
        answers += 1;
        let is_there = page.status.is_success() && !page.has_failed;
        let digest = mirror.cache.digest(&page, MAX_TEXT).await;
        if let Some(digest) = digest.filter(|&it| is_there && Some(it) != suspects_digest) {
            digests.insert(digest);
            if digest == listed || digests.len() > 1 {
                return true;
            }
        }
    }
    answers == 0 || answers < FEW && !digests.is_empty()
}
