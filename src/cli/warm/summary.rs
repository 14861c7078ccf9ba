//! Collects the nodes' results, and reports them to the operator.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};

/// How many failures are listed.
const MAX_LISTED: usize = 20;
/// A copy that is fresh for less than this is likely to be stale before the crowd comes.
const SHORT_LIFETIME: Duration = Duration::from_secs(60);

/// How long a node's copy stays fresh, or why it has none.
pub(super) type Freshness = Result<Duration, String>;

#[derive(Default)]
pub(super) struct Summary {
    /// Each URL that left no copy on some node, with the cause.
    cold: BTreeMap<String, String>,
    short_lived: BTreeSet<String>,
}

impl Summary {
    pub(super) fn record(&mut self, url: &str, freshness: Freshness) {
        match freshness {
            Err(cause) => drop(self.cold.insert(url.into(), cause)),
            Ok(freshness) if freshness < SHORT_LIFETIME => {
                self.short_lived.insert(url.into());
            }
            Ok(_) => {}
        }
    }

    pub(super) fn report(self, urls: usize, nodes: usize) -> Result<()> {
        let Self { cold, short_lived } = self;
        writeln!(io::stdout(), "Warmed {} of {urls} URLs on {nodes} nodes.", urls - cold.len())?;
        if let Some(first) = short_lived.first() {
            let _ = writeln!(
                io::stderr(),
                "warning: {} of them will be stale within a minute, such as {first}; \
                 send a longer max-age, or add a rule with `ttl` to `cache.rules`",
                short_lived.len()
            );
        }
        let listed = cold.iter().take(MAX_LISTED).map(|(url, cause)| format!("\n  {url}: {cause}"));
        let more =
            (cold.len() > MAX_LISTED).then(|| format!("\n  and {} more", cold.len() - MAX_LISTED));
        ensure!(
            cold.is_empty(),
            "these left no copy (docs/reference/caching.md explains each cause):{}",
            String::from_iter(listed.chain(more))
        );
        Ok(())
    }
}
