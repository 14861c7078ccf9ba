//! The list of the pages that this node holds in a site's mirror, and of those that have left it.
//!
//! Nodes merge their lists: of two entries for one URL, the later wins. So a page leaves only when a
//! node has seen it go, and never because a node with an empty disk does not list it.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use serde::{Deserialize, Serialize};

use super::links::Kind;
use crate::process::wall_time;
use crate::status::mirror::CrawlReport;

pub(super) const MAX_URLS: usize = 50_000;
pub(super) const MAX_URL_BYTES: usize = 8 << 20;
/// Nodes compare and send their lists in this many parts.
const BUCKETS: usize = 64;
/// How long a page that has left is remembered. A node that was away for longer may bring it back
/// until the next crawl.
const REMEMBERED_FOR: Duration = Duration::from_hours(30 * 24);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// Milliseconds since 1970, or one more than the entry that it replaced, whichever is greater.
    pub(super) stamp: u64,
    /// `None` once it has left the mirror.
    pub(super) page: Option<Listed>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Listed {
    pub url: String,
    pub status: u16,
    pub digest: u64,
    pub bytes: u64,
    pub kind: Kind,
    /// Links from a front page or a sitemap.
    pub depth: u8,
}

/// What another node needs to see whether it lacks anything.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(super) digests: Vec<u64>,
    pub(super) crawl: Option<CrawlReport>,
}

pub(crate) type Bucket = Vec<(ObjectId, Entry)>;

pub(super) struct Manifest {
    entries: BTreeMap<ObjectId, Entry>,
    digests: [u64; BUCKETS],
    /// The last complete crawl by any node.
    crawl: Option<CrawlReport>,
    pages: usize,
    bytes: u64,
    /// Rises with each change.
    pub revision: u64,
}

fn bucket_of(object: ObjectId) -> usize {
    (object.to_u128() >> (128 - BUCKETS.ilog2())) as usize
}

impl Entry {
    fn is_expired(&self) -> bool {
        self.page.is_none() && Duration::from_millis(self.stamp) + REMEMBERED_FOR < wall_time()
    }

    fn checksum(&self, object: ObjectId) -> u64 {
        let digest = self.page.as_ref().map(|page| page.digest);
        ObjectId::of(&format!("{} {} {digest:?}", object.to_u128(), self.stamp)).to_u128() as u64
    }
}

impl Manifest {
    pub(super) fn new(entries: Bucket, crawl: Option<CrawlReport>) -> Self {
        let mut manifest = Self {
            entries: BTreeMap::new(),
            digests: [0; BUCKETS],
            crawl,
            pages: 0,
            bytes: 0,
            revision: 0,
        };
        entries.into_iter().for_each(|(object, entry)| _ = manifest.merge(object, entry));
        Self { revision: 0, ..manifest }
    }

    /// How many pages it holds, and the room that they take.
    pub(super) fn size(&self) -> (usize, u64) {
        (self.pages, self.bytes)
    }

    pub(super) fn page(&self, object: ObjectId) -> Option<&Listed> {
        self.entries.get(&object)?.page.as_ref()
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = (ObjectId, &Listed)> {
        self.entries.iter().filter_map(|(&object, entry)| Some((object, entry.page.as_ref()?)))
    }

    pub(super) fn entries(&self) -> Bucket {
        self.entries.iter().map(|(&object, entry)| (object, entry.clone())).collect()
    }

    pub(super) fn bucket(&self, bucket: usize) -> Bucket {
        let first = ObjectId::from_u128((bucket as u128) << (128 - BUCKETS.ilog2()));
        let entries =
            self.entries.range(first..).take_while(|(object, _)| bucket_of(**object) == bucket);
        entries.map(|(&object, entry)| (object, entry.clone())).collect()
    }

    pub(super) fn outline(&self) -> Outline {
        Outline { digests: self.digests.into(), crawl: self.crawl.clone() }
    }

    pub(super) fn crawl(&self) -> Option<&CrawlReport> {
        self.crawl.as_ref()
    }

    /// Takes the report of this node's own crawl, whatever the other nodes' clocks say.
    pub(super) fn note_crawl(&mut self, mut crawl: CrawlReport) {
        crawl.number =
            self.crawl.as_ref().map_or(0, |last| last.number).max(crawl.ended * 1000) + 1;
        self.merge_crawl(crawl);
    }

    pub(super) fn merge_crawl(&mut self, crawl: CrawlReport) {
        if self.crawl.as_ref().is_none_or(|last| last.number < crawl.number) {
            (self.crawl, self.revision) = (Some(crawl), self.revision + 1);
        }
    }

    /// Notes what this node has found of a page. `None` says that it leaves the mirror on all nodes.
    pub(super) fn write(&mut self, object: ObjectId, page: Option<Listed>) {
        let held = self.entries.get(&object);
        let digest = |page: &Option<Listed>| page.as_ref().map(|page| page.digest);
        if held.is_none_or(|held| digest(&held.page) != digest(&page)) {
            let stamp = held.map_or(0, |held| held.stamp.saturating_add(1));
            self.merge(object, Entry { stamp: stamp.max(wall_time().as_millis() as u64), page });
        }
    }

    pub(super) fn would_take(&self, object: ObjectId, entry: &Entry) -> bool {
        !entry.is_expired() && self.entries.get(&object).is_none_or(|held| held < entry)
    }

    /// Returns whether the entry is news.
    pub(super) fn merge(&mut self, object: ObjectId, entry: Entry) -> bool {
        let is_news = self.would_take(object, &entry);
        if is_news {
            self.forget(object);
            self.digests[bucket_of(object)] ^= entry.checksum(object);
            self.pages += usize::from(entry.page.is_some());
            self.bytes += entry.page.as_ref().map_or(0, |page| page.bytes);
            self.revision += 1;
            self.entries.insert(object, entry);
        }
        is_news
    }

    /// Drops an entry on this node alone, so that another node's takes its place.
    pub(super) fn forget(&mut self, object: ObjectId) {
        if let Some(entry) = self.entries.remove(&object) {
            self.digests[bucket_of(object)] ^= entry.checksum(object);
            self.pages -= usize::from(entry.page.is_some());
            self.bytes -= entry.page.map_or(0, |page| page.bytes);
            self.revision += 1;
        }
    }

    /// Forgets the pages that left long ago, and the oldest if too many have left.
    pub(super) fn trim(&mut self) {
        let gone = self.entries.iter().filter(|(_, entry)| entry.page.is_none());
        let mut gone =
            Vec::from_iter(gone.map(|(&object, entry)| (entry.stamp, object, entry.is_expired())));
        gone.sort_unstable();
        for (age, (_, object, is_expired)) in gone.into_iter().rev().enumerate() {
            if is_expired || age >= MAX_URLS {
                self.forget(object);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(url: &str, digest: u64) -> (ObjectId, Option<Listed>) {
        (
            ObjectId::of(url),
            Some(Listed {
                url: url.into(),
                status: 200,
                digest,
                bytes: 10,
                kind: Kind::Page,
                depth: 0,
            }),
        )
    }

    fn take_all(into: &mut Manifest, from: &Manifest) {
        let entries = (0..BUCKETS).flat_map(|bucket| from.bucket(bucket));
        entries.for_each(|(object, entry)| _ = into.merge(object, entry));
    }

    #[test]
    fn lists_agree_once_merged_and_only_a_known_removal_removes() {
        let [mut a, mut b, mut empty] = [(); 3].map(|()| Manifest::new(Vec::new(), None));
        (0..200)
            .map(|n| listed(&n.to_string(), 1))
            .for_each(|(object, page)| a.write(object, page));
        take_all(&mut b, &a);
        take_all(&mut b, &empty);
        assert_eq!(b.size(), (200, 2000));

        let ((changed, page), deleted, lost) =
            (listed("1", 2), ObjectId::of("2"), ObjectId::of("3"));
        a.write(changed, page);
        b.write(deleted, None);
        b.forget(lost);
        take_all(&mut a, &b);
        take_all(&mut b, &a);
        take_all(&mut empty, &b);
        for list in [&a, &b, &empty] {
            assert_eq!((list.size(), list.digests), ((199, 1990), a.digests));
            let digests = [changed, deleted, lost].map(|object| Some(list.page(object)?.digest));
            assert_eq!(digests, [Some(2), None, Some(1)]);
        }
    }

    #[test]
    fn a_page_that_is_read_again_unchanged_is_no_news() {
        let (mut list, (object, page)) = (Manifest::new(Vec::new(), None), listed("/", 1));
        list.write(object, page.clone());
        let before = (list.revision, list.digests);
        list.write(object, page);
        assert_eq!((list.revision, list.digests), before);
    }

    #[test]
    fn a_change_wins_over_an_entry_from_a_clock_that_is_ahead() {
        let (object, page) = listed("/", 1);
        let mut list = Manifest::new(vec![(object, Entry { stamp: u64::MAX / 2, page })], None);
        list.write(object, None);
        assert_eq!(list.page(object), None);
    }
}
