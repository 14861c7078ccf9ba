//! Many visitors who ask for one page, at both proxies.

use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::site::Site;
use crate::visitor::{Page, Visitor};

const AT_ONCE: usize = 8;
const REQUESTS_EACH: usize = 10;
/// A copy is renewed every 10 s, so this many would have to take minutes for renewals to be 1%.
const VISITORS: usize = 300;
/// A crowd in the background leaves processor time for the browser and the application.
const BACKGROUND_PAUSE: Duration = Duration::from_millis(50);
const MOST_BACKGROUND_VISITORS: usize = 5000;
const LONGEST: Duration = Duration::from_secs(300);

/// Gives the visitor with this number their cookies and headers.
type Habits<'a> = &'a (dyn Fn(Visitor, usize) -> Visitor + Sync);

pub(crate) struct Crowd<'a> {
    pub(crate) site: &'a Site,
    pub(crate) path: &'a str,
    habits: Habits<'a>,
}

/// What a crowd was given.
#[derive(Default)]
pub(crate) struct Answers {
    pub(crate) count: usize,
    /// One page for each status and body, because decoding them all would take long.
    distinct: HashMap<(u16, Bytes), Page>,
}

impl<'a> Crowd<'a> {
    /// Its visitors come with no cookies.
    pub(crate) fn new(site: &'a Site, path: &'a str) -> Self {
        Self { site, path, habits: &|visitor, _| visitor }
    }

    pub(crate) fn with(self, habits: Habits<'a>) -> Self {
        Self { habits, ..self }
    }

    /// Each visitor has their own value of a cookie that no list knows.
    pub(crate) fn with_consent_cookie(self) -> Self {
        self.with(&|visitor, number| visitor.cookie("town_banner", &format!("agreed-{number}")))
    }

    /// Sends the whole crowd, as fast as it is answered.
    pub(crate) fn run(&self) -> Answers {
        self.visit(VISITORS, Duration::ZERO, &AtomicBool::new(false))
    }

    /// Keeps visitors coming for as long as `work` takes. The first ones come however short that is.
    pub(crate) fn during(&self, work: impl FnOnce()) -> Answers {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let crowd =
                scope.spawn(|| self.visit(MOST_BACKGROUND_VISITORS, BACKGROUND_PAUSE, &is_over));
            let outcome = panic::catch_unwind(AssertUnwindSafe(work));
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|failure| panic::resume_unwind(failure));
            crowd.join().unwrap()
        })
    }

    fn visit(&self, visitors: usize, pause: Duration, is_over: &AtomicBool) -> Answers {
        let (answers, next) = (Mutex::new(Answers::default()), AtomicUsize::new(0));
        let start = Instant::now();
        let next_number = || {
            let is_open = !is_over.load(Ordering::Relaxed) && start.elapsed() < LONGEST;
            let limit = if is_open { visitors } else { AT_ONCE };
            Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&number| number < limit)
        };
        let one_after_another = || {
            while let Some(number) = next_number() {
                let proxy = &self.site.proxies[number % self.site.proxies.len()];
                let mut visitor = (self.habits)(Visitor::at(self.site, proxy), number);
                for _ in 0..REQUESTS_EACH {
                    let page = visitor.get(self.path);
                    answers.lock().add(page);
                    thread::sleep(pause);
                }
            }
        };
        thread::scope(|scope| {
            for _ in 0..AT_ONCE {
                scope.spawn(one_after_another);
            }
        });
        answers.into_inner()
    }
}

impl Answers {
    fn add(&mut self, page: Page) {
        self.count += 1;
        self.distinct.entry((page.status, page.body.clone())).or_insert(page);
    }

    /// Checks that every answer had `status`, and `text` in its body.
    #[track_caller]
    pub(crate) fn assert_all(&self, status: u16, text: &str) {
        assert!(self.count > 0, "nobody came");
        for page in self.distinct.values() {
            assert_eq!(page.status, status, "{}", page.head());
            assert!(page.text().contains(text), "no {text:?} in {}", page.head());
        }
    }

    #[track_caller]
    pub(crate) fn assert_none_shows(&self, secret: &str) {
        for page in self.distinct.values() {
            assert!(!page.text().contains(secret), "{secret:?} is in {}", page.head());
        }
    }
}
