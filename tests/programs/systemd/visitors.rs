//! curl and dig, asking over and over while a test goes on.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, TryRecvError};
use std::time::Duration;
use std::{fs, thread};

use crate::SITE;
use crate::common::namespaces::Host;

const LOOKUP_PAUSE: Duration = Duration::from_millis(50);
const POSTS_PER_ROUND: usize = 20;

pub(super) struct Visitors<'a> {
    pub(super) host: &'a Host,
    pub(super) shield: &'a Host,
    pub(super) proxy: &'a Host,
    /// It runs nginx.
    pub(super) origin: &'a Host,
}

impl Visitors<'_> {
    /// Runs `action` while forms are posted in each protocol, and the shield is asked for the
    /// site's address. Checks that each is answered, and that no form reaches the origin twice.
    pub(super) fn lose_nothing_during(&self, action: impl FnOnce()) {
        let ways = [
            (self.shield, "--http2 https"),
            (self.shield, "--http1.1 http"),
            (self.proxy, "--http1.1 https"),
        ];
        thread::scope(|scope| {
            let mut goes_on = Vec::new();
            let mut repeat = |round: Box<dyn Fn() + Send>| {
                let (sender, receiver) = mpsc::channel::<()>();
                goes_on.push(sender);
                scope.spawn(move || {
                    while receiver.try_recv() == Err(TryRecvError::Empty) {
                        round();
                    }
                });
            };
            for (node, protocol) in ways {
                repeat(Box::new(move || self.post(node, protocol)));
            }
            repeat(Box::new(|| self.look_up()));
            action();
        });
        let log = fs::read_to_string(self.origin.path("access.log")).unwrap();
        let forms = Vec::from_iter(log.split(' ').filter(|word| word.starts_with("/form?")));
        assert!(!forms.is_empty());
        assert_eq!(BTreeSet::from_iter(&forms).len(), forms.len(), "a form was sent twice");
    }

    fn post(&self, node: &Host, protocol: &str) {
        let (round, address) = (rand::random::<u64>(), node.address);
        let answers = self.host.run(&format!(
            "curl -sSk --max-time 30 --rate 50/s --connect-to ::{address}: --data name=a \
             {protocol}://{SITE}/form?{round}-[1-{POSTS_PER_ROUND}]"
        ));
        assert_eq!(answers, "thanks".repeat(POSTS_PER_ROUND), "{protocol} at {}", node.name);
    }

    fn look_up(&self) {
        let shield = self.shield.address;
        let answer = self.host.run(&format!("dig +short +tries=1 +timeout=30 @{shield} {SITE}"));
        assert_eq!(answer, format!("{shield}\n"));
        thread::sleep(LOOKUP_PAUSE);
    }
}
