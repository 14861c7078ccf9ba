//! Holds requests back from an origin that answers 429 or 503.
//!
//! One refusal proves little: it may be about one visitor, or one moment. So a pause begins after
//! several refusals in a row, and doubles with each further one until it reaches `Retry-After`. It
//! holds only the visitors who were refused. Once several behind one address have been, it holds that
//! address, and once several addresses have been, it holds everyone.
//! Refusals are followed for each URL, and for the site as a whole. Any other answer ends both.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use floodway_http::policy::fields;
use floodway_overlay::scheduler::Priority;
use foldhash::quality::RandomState;
use http::header::{AUTHORIZATION, COOKIE, HOST, RETRY_AFTER, USER_AGENT};
use http::{HeaderMap, Request, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A pause begins with this refusal in a row.
const STREAK: u32 = 3;
/// A pause is for an address once this many of its visitors have been refused, and for everyone
/// once this many addresses have.
const VISITORS: usize = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The longest pause without `Retry-After`, and with it.
const DEFAULT_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_mins(1);
/// Refusals are forgotten this long after the last pause has ended.
const MEMORY: Duration = Duration::from_secs(10);
const MAX_URLS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Backoff {
    hasher: RandomState,
    state: Mutex<State>,
}

struct State {
    site: Option<Refusals>,
    urls: LruCache<u64, Refusals>,
}

/// Hashes of what a request asks for, and of who asks.
#[derive(Clone, Copy)]
pub(crate) struct BackoffKey {
    url: u64,
    /// An address, or a pass.
    source: u64,
    visitor: u64,
}

struct Refusals {
    count: u32,
    /// By their source.
    visitors: BTreeMap<u64, Vec<u64>>,
    status: StatusCode,
    pause: Duration,
    /// When the pause was last made longer, and when it ends.
    raised: Instant,
    until: Instant,
}

impl Backoff {
    pub(super) fn new() -> Self {
        let state = State { site: None, urls: LruCache::sparse(MAX_URLS) };
        Self { hasher: RandomState::default(), state: Mutex::new(state) }
    }

    pub(crate) fn key<B>(&self, request: &Request<B>, priority: Priority) -> BackoffKey {
        let headers = request.headers();
        let identity = [USER_AGENT, COOKIE, AUTHORIZATION, fields::X_FORWARDED_FOR];
        let pass = if let Priority::Pass(id) = priority { Some(id) } else { None };
        BackoffKey {
            url: self.hasher.hash_one((request.method(), headers.get(HOST), request.uri())),
            source: self.hasher.hash_one((priority.subscriber(), pass)),
            visitor: self.hasher.hash_one(identity.map(|name| headers.get(name))),
        }
    }

    /// If the request must be held back, returns the origin's status and the rest of the pause.
    pub(crate) fn check(&self, key: BackoffKey) -> Option<(StatusCode, Duration)> {
        let (State { site, urls }, now) = (&*self.state.lock(), Instant::now());
        let mut scopes = urls.peek(&key.url).into_iter().chain(site);
        scopes.find(|it| it.holds(key) && now < it.until).map(|it| (it.status, it.until - now))
    }

    /// Returns whether a request that has its permit may be sent. After a pause one may, and tries
    /// for all.
    pub(crate) fn begin(&self, key: BackoffKey) -> bool {
        let (State { site, urls }, now) = (&mut *self.state.lock(), Instant::now());
        let mut scopes = [urls.peek_mut(&key.url), site.as_mut()]
            .map(|scope| scope.filter(|it| it.holds(key) && now < it.until + MEMORY));
        let is_free = scopes.iter().flatten().all(|refusals| refusals.until <= now);
        for refusals in scopes.iter_mut().flatten().filter(|_| is_free) {
            refusals.until = now + refusals.pause;
        }
        is_free
    }

    /// Takes the head of the answer to a request that was sent at `asked`.
    pub(crate) fn note(
        &self,
        key: BackoffKey,
        asked: Instant,
        status: StatusCode,
        head: &HeaderMap,
    ) {
        let State { site, urls } = &mut *self.state.lock();
        let known = urls.pop(&key.url);
        if !matches!(status.as_u16(), 429 | 503) {
            *site = None;
            return;
        }
        let (now, longest) = (Instant::now(), retry_after(head));
        let add = |known: Option<Refusals>| {
            let mut refusals = known.filter(|it| now < it.until + MEMORY).unwrap_or(Refusals {
                count: 0,
                visitors: BTreeMap::new(),
                status,
                pause: Duration::ZERO,
                raised: asked,
                until: now,
            });
            refusals.add(key, status, asked, longest);
            refusals
        };
        // One URL that fails says nothing of the others.
        if known.is_none() || site.as_ref().is_some_and(|site| site.count >= STREAK) {
            *site = Some(add(site.take()));
        }
        urls.put(key.url, add(known));
    }
}

impl Refusals {
    fn holds(&self, key: BackoffKey) -> bool {
        let holds_source = |them: &Vec<_>| them.len() == VISITORS || them.contains(&key.visitor);
        self.visitors.len() == VISITORS || self.visitors.get(&key.source).is_some_and(holds_source)
    }

    fn add(&mut self, key: BackoffKey, status: StatusCode, asked: Instant, longest: Duration) {
        (self.count, self.status) = (self.count.saturating_add(1), status);
        if !self.holds(key) {
            self.visitors.entry(key.source).or_default().push(key.visitor);
        }
        // Requests that were at the origin together count as one try.
        if self.count >= STREAK && asked >= self.raised {
            (self.pause, self.raised) =
                ((2 * self.pause).max(FIRST_PAUSE).min(longest), Instant::now());
        }
        self.until = Instant::now() + self.pause;
    }
}

/// RFC 9110 §10.2.3: a number of seconds, or a date.
fn retry_after(head: &HeaderMap) -> Duration {
    let seconds = head.get(RETRY_AFTER).and_then(|value| fields::number(value.as_bytes()));
    let until_date = || fields::date(head, RETRY_AFTER)?.duration_since(SystemTime::now()).ok();
    seconds
        .map(Duration::from_secs)
        .or_else(until_date)
        .map_or(DEFAULT_PAUSE, |it| it.min(MAX_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(url: u64, visitor: u64) -> BackoffKey {
        BackoffKey { url, source: visitor, visitor }
    }

    /// Asks a hundred times a second for a minute. The origin refuses all that `is_refused`, with
    /// `Retry-After: 30`. Returns how many reached it.
    async fn reaching(
        backoff: &Backoff,
        key: impl Fn(u64) -> BackoffKey,
        is_refused: impl Fn(BackoffKey) -> bool,
    ) -> usize {
        let (head, mut count) = (HeaderMap::from_iter([(RETRY_AFTER, 30.into())]), 0);
        for key in (0..6000).map(key) {
            if backoff.begin(key) {
                let status =
                    if is_refused(key) { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK };
                backoff.note(key, Instant::now(), status, &head);
                count += 1;
            }
            tokio::time::advance(Duration::from_millis(10)).await;
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn a_url_that_refuses_everyone_is_left_alone_and_the_others_are_not() {
        let backoff = Backoff::new();
        let count = reaching(&backoff, |visitor| request(0, visitor), |_| true).await;
        assert!((10..16).contains(&count), "{count}");
        assert!(backoff.check(request(0, 9999)).is_some());
        assert!(backoff.check(request(1, 0)).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn an_origin_that_refuses_every_url_is_left_alone() {
        let count = reaching(&Backoff::new(), |n| request(n, n), |_| true).await;
        assert!((10..16).contains(&count), "{count}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_few_visitors_own_refusals_hold_back_nobody_else() {
        for urls in [1, 6000] {
            let backoff = Backoff::new();
            let greedy = |n| request(n % urls, n % 4);
            assert!(reaching(&backoff, greedy, |_| true).await < 20);
            assert!(backoff.check(request(0, 4)).is_none());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn one_address_under_many_names_holds_back_no_other_address() {
        let backoff = Backoff::new();
        let crawler = |n| BackoffKey { url: n, source: 1, visitor: n };
        assert!(reaching(&backoff, crawler, |_| true).await < 20);
        assert!(backoff.check(request(0, 2)).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn an_origin_that_still_answers_some_is_not_paused() {
        let key = |visitor| request(0, visitor);
        assert_eq!(reaching(&Backoff::new(), key, |key| key.visitor % 3 > 0).await, 6000);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_has_a_limit() {
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_hours(1));
        for (value, seconds) in [("7", 7), ("86400", 60), (&date, 60), ("soon", 1)] {
            let head = HeaderMap::from_iter([(RETRY_AFTER, value.parse().unwrap())]);
            assert_eq!(retry_after(&head).as_secs(), seconds, "{value}");
        }
    }
}
