//! What came of a warming, as the operator is told.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};

/// Failures that are listed one by one.
const MAX_LISTED: usize = 20;
/// A copy with less life than this is likely to be stale before the crowd comes.
const BRIEF: Duration = Duration::from_secs(60);

/// How long a node's copy stays fresh, or why it has none.
pub(super) type Life = Result<Duration, String>;

#[derive(Default)]
pub(super) struct Tally {
    /// With the cause.
    cold: BTreeMap<String, String>,
    brief: BTreeSet<String>,
}

impl Tally {
    pub(super) fn note(&mut self, url: &str, life: Life) {
        match life {
            Err(cause) => drop(self.cold.insert(url.into(), cause)),
            Ok(life) if life < BRIEF => drop(self.brief.insert(url.into())),
            Ok(_) => {}
        }
    }

    pub(super) fn report(self, urls: usize, nodes: usize) -> Result<()> {
        let Self { cold, brief } = self;
        writeln!(io::stdout(), "Warmed {} of {urls} URLs on {nodes} nodes.", urls - cold.len())?;
        if let Some(first) = brief.first() {
            let _ = writeln!(
                io::stderr(),
                "warning: {} of them will be stale within a minute, such as {first}; \
                 send a longer max-age, or add a rule with `ttl` to `cache.rules`",
                brief.len()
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
