//! The URLs that a crawl has yet to read, in order, within bounds that no calendar or search can pass.

use std::collections::{HashMap, HashSet, VecDeque};

use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;

use super::links::Kind;
use super::manifest::{MAX_URL_BYTES, MAX_URLS};
use crate::status::mirror::Reason;

/// Links from a front page or a sitemap.
const MAX_DEPTH: u8 = 30;
/// A page at that depth still gets its style sheets, and those their fonts.
const ASSET_DEPTH: u8 = 5;
/// Linked pages that differ only in their numbers and their parameters' values.
const MAX_ALIKE: u32 = 1000;
/// Linked pages that differ only in their numbers and their queries.
const MAX_PER_PATH: u32 = 3000;
/// A relative link that is wrong leads to `/a/a/a`, and on.
const MAX_REPEATS: usize = 2;
/// URLs that are remembered, with those that are left out.
const MAX_SEEN: usize = 4 * MAX_URLS;

#[derive(Clone, Debug)]
pub(super) struct Link {
    pub url: Url,
    pub kind: Kind,
    pub depth: u8,
    pub source: Source,
}

/// How a URL became known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// Most sites have it. If this one does not, nothing is missing.
    Convention,
    /// A sitemap or the pool file names it, so it is no trap.
    List,
    Page,
    /// It is in the mirror, or was until it changed.
    Revisit,
}

#[derive(Default)]
pub(super) struct Frontier {
    /// Breadth first, except that a page's assets come straight after it.
    queue: VecDeque<Link>,
    /// These come last, so that one film does not take the room of a thousand pages.
    files: VecDeque<Link>,
    /// Pages that have changed. They take turns with the others, so that a crawl still ends.
    revisits: VecDeque<Link>,
    is_revisits_turn: bool,
    seen: HashSet<ObjectId>,
    alike: HashMap<ObjectId, u32>,
    urls: usize,
    url_bytes: usize,
}

impl Frontier {
    /// Returns whether a URL is new to this crawl.
    pub(super) fn see(&mut self, url: &str) -> bool {
        self.seen.len() < MAX_SEEN && self.seen.insert(ObjectId::of(url))
    }

    pub(super) fn is_full(&self) -> bool {
        self.urls + self.revisits.len() >= MAX_URLS
    }

    pub(super) fn has_seen(&self, object: ObjectId) -> bool {
        self.seen.contains(&object)
    }

    /// Queues a link that has not been seen before.
    pub(super) fn push(&mut self, link: Link) -> Result<(), Reason> {
        let length = link.url.as_str().len();
        if link.depth > MAX_DEPTH + if link.kind == Kind::Page { 0 } else { ASSET_DEPTH } {
            return Err(Reason::TooDeep);
        }
        if self.urls == MAX_URLS || self.url_bytes + length > MAX_URL_BYTES {
            return Err(Reason::TooMany);
        }
        let may_be_trap = link.kind == Kind::Page && link.source == Source::Page;
        if may_be_trap && !self.admits_another(&link.url) {
            return Err(Reason::Endless);
        }
        (self.urls, self.url_bytes) = (self.urls + 1, self.url_bytes + length);
        match link.kind {
            Kind::Asset => self.queue.push_front(link),
            Kind::Page | Kind::Sitemap => self.queue.push_back(link),
            Kind::File => self.files.push_back(link),
        }
        Ok(())
    }

    /// Has a URL read soon, even if it has been read before.
    pub(super) fn revisit(&mut self, link: Link) {
        self.see(link.url.as_str());
        self.revisits.push_back(link);
    }

    /// Whether more may be added now, without keeping the crawl from its end.
    pub(super) fn is_open_to_revisits(&self) -> bool {
        self.revisits.is_empty() && !(self.queue.is_empty() && self.files.is_empty())
    }

    pub(super) fn pop(&mut self) -> Option<Link> {
        self.is_revisits_turn ^= true;
        let revisit = self.revisits.pop_front_if(|_| self.is_revisits_turn);
        let next = revisit.or_else(|| self.queue.pop_front()).or_else(|| self.files.pop_front());
        next.or_else(|| self.revisits.pop_front())
    }

    fn admits_another(&mut self, url: &Url) -> bool {
        let segments =
            Vec::from_iter(url.path().split('/').filter(|it| it.contains(char::is_alphabetic)));
        if segments
            .iter()
            .any(|it| segments.iter().filter(|other| *other == it).count() > MAX_REPEATS)
        {
            return false;
        }
        // An escape's digits are part of a word.
        let plain = url.path_as_read().replace(|c: char| c.is_ascii_digit(), "");
        let mut names = Vec::from_iter(
            url.query().unwrap_or_default().split('&').map(|it| it.split('=').next()),
        );
        names.sort_unstable();
        let shapes = [
            (format!("{} {plain} {names:?}", url.host()), MAX_ALIKE),
            (format!("{} {plain}", url.host()), MAX_PER_PATH),
        ];
        let shapes = shapes.map(|(shape, limit)| (ObjectId::of(&shape), limit));
        let has_room = shapes.iter().all(|(shape, limit)| self.alike.get(shape) < Some(limit));
        if has_room {
            shapes.into_iter().for_each(|(shape, _)| *self.alike.entry(shape).or_default() += 1);
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(target: &str, kind: Kind, source: Source) -> Link {
        Link {
            url: Url::parse(&format!("http://example.org{target}")).unwrap(),
            kind,
            depth: 1,
            source,
        }
    }

    fn admitted(source: Source, target: impl Fn(usize) -> String) -> usize {
        let mut frontier = Frontier::default();
        (0..4000).filter(|&n| frontier.push(link(&target(n), Kind::Page, source)).is_ok()).count()
    }

    #[test]
    fn a_pages_assets_come_straight_after_it_and_downloads_last() {
        let mut frontier = Frontier::default();
        for (target, kind) in
            [("/film", Kind::File), ("/a", Kind::Page), ("/b", Kind::Page), ("/css", Kind::Asset)]
        {
            frontier.push(link(target, kind, Source::Page)).unwrap();
        }
        let order = std::iter::from_fn(|| Some(frontier.pop()?.url.path().to_owned()));
        assert_eq!(Vec::from_iter(order), ["/css", "/a", "/b", "/film"]);
    }

    #[test]
    fn a_calendar_a_search_and_a_wrong_relative_link_come_to_an_end() {
        let day = |n| format!("/events/{}/{}", 2000 + n / 365, n % 365);
        assert_eq!(admitted(Source::Page, day), 1000);
        assert_eq!(admitted(Source::Page, |n| format!("/find?q=word{n}&page=2")), 1000);
        assert_eq!(admitted(Source::Page, |n| format!("/shop?filter{n}=on")), 3000);
        assert_eq!(admitted(Source::Page, |n| "/a/b".repeat(n % 500 + 1)), 16);
        assert_eq!(admitted(Source::List, day), 4000);
    }

    #[test]
    fn pages_with_names_of_their_own_are_no_trap_in_any_script() {
        let word = |n: usize| {
            String::from_iter(
                [n % 30, n / 30 % 30, n / 900].map(|it| char::from_u32(0x430 + it as u32).unwrap()),
            )
        };
        assert_eq!(admitted(Source::Page, |n| format!("/2027/01/01/{}", word(n))), 4000);
    }

    #[test]
    fn the_deepest_page_still_gets_its_assets() {
        let deep = |kind| Link { depth: MAX_DEPTH + 1, ..link("/x", kind, Source::Page) };
        let pushed = [Kind::Page, Kind::Asset].map(|kind| Frontier::default().push(deep(kind)));
        assert_eq!(pushed, [Err(Reason::TooDeep), Ok(())]);
    }
}
