//! Whether the nodes agree on the time. Certificates, `Expires` and access logs depend on it.

use std::time::Duration;

use floodway_overlay::names::NodeId;

use crate::cli::doctor::findings::Finding;
use crate::config::show_duration;

/// A synchronised clock is far more exact than this, and nothing in the pool needs more.
const TOLERANCE_MS: i64 = 5000;

const FIX: &str = "Have that machine keep its clock by NTP: `timedatectl set-ntp true`.";

/// How far a clock is ahead of this machine's, in milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ClockOffset {
    ahead: i64,
    /// Half the round trip, since the clock was read at some moment during it.
    uncertainty: i64,
}

impl ClockOffset {
    pub(crate) fn measure(asked: i64, theirs: i64, answered: i64) -> Self {
        Self { ahead: theirs - asked.midpoint(answered), uncertainty: (answered - asked).abs() / 2 }
    }

    /// Returns words such as "9s ahead of", if the difference is more than a slow answer explains.
    fn describe_against(self, other: Self) -> Option<String> {
        let ahead = self.ahead - other.ahead;
        let span = show_duration(&Duration::from_secs((ahead.unsigned_abs() + 500) / 1000));
        let side = if ahead > 0 { "ahead of" } else { "behind" };
        (ahead.abs() > TOLERANCE_MS + self.uncertainty + other.uncertainty)
            .then(|| format!("{span} {side}"))
    }
}

/// The clock that counts as correct: the median of the nodes' clocks and this machine's. Of two in
/// the middle, the one closer to this machine's is chosen.
fn median(nodes: impl Iterator<Item = ClockOffset>) -> ClockOffset {
    let mut all = Vec::from_iter(nodes.chain([ClockOffset::default()]));
    all.sort_by_key(|offset| offset.ahead);
    let middle = [all[(all.len() - 1) / 2], all[all.len() / 2]];
    std::cmp::min_by_key(middle[0], middle[1], |offset| offset.ahead.abs())
}

pub(crate) fn check(nodes: &[(&NodeId, ClockOffset)]) -> Vec<Finding> {
    let (here, reference) =
        (ClockOffset::default(), median(nodes.iter().map(|&(_, offset)| offset)));
    let finding =
        |&(node, offset): &(&NodeId, ClockOffset)| match offset.describe_against(reference) {
            Some(off) => Finding::failure(format!("the clock is {off} the others."), FIX).at(node),
            None => Finding::good("the clock agrees with the others.").at(node),
        };
    let own = here
        .describe_against(reference)
        .map(|off| format!("This machine's clock is {off} the others."));
    nodes.iter().map(finding).chain(own.map(|text| Finding::warning(text, FIX))).collect()
}

/// Only a warning, since the nodes allow for a steady offset.
pub(crate) fn check_origin(
    origin: ClockOffset,
    nodes: impl Iterator<Item = ClockOffset>,
) -> Option<Finding> {
    let off = origin.describe_against(median(nodes))?;
    let problem = format!(
        "The web server's clock is {off} the pool's. The pool allows for that, but browsers \
         misjudge how long they may keep a page."
    );
    Some(Finding::warning(problem, FIX))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The warnings and failures for these nodes. Each is (seconds ahead, seconds to answer).
    fn problems(nodes: &[(i64, i64)]) -> Vec<String> {
        let names = ["a", "b", "c"].map(|name| name.parse().unwrap());
        let read = |&(ahead, slow): &(i64, i64)| ClockOffset::measure(0, ahead * 1000, slow * 1000);
        let findings = check(&Vec::from_iter(names.iter().zip(nodes.iter().map(read))));
        let shown =
            findings.iter().map(|it| anstream::adapter::strip_str(&it.to_string()).to_string());
        let problems = shown.filter(|text| text.contains("Fix:"));
        problems.map(|text| text.lines().next().unwrap().trim().to_owned()).collect()
    }

    #[test]
    fn the_odd_one_out_is_blamed_and_a_slow_answer_is_not() {
        assert_eq!(problems(&[(0, 0), (4, 0), (-4, 0)]), [""; 0]);
        assert_eq!(problems(&[(0, 0), (0, 30), (30, 30)]), [""; 0]);
        assert_eq!(problems(&[(0, 0), (-60, 0)]), ["FAIL  b: the clock is 1m behind the others."]);
        assert_eq!(problems(&[(9, 0)]), ["FAIL  a: the clock is 9s ahead of the others."]);
        assert_eq!(problems(&[(9, 0); 3]), ["warn  This machine's clock is 9s behind the others."]);
    }

    #[test]
    fn a_web_server_is_not_blamed_for_this_machines_clock() {
        let ahead = |seconds: i64| ClockOffset::measure(0, seconds * 1000, 0);
        let is_blamed = |origin| check_origin(ahead(origin), [ahead(120); 2].into_iter()).is_some();
        assert_eq!([120, 0].map(is_blamed), [false, true]);
    }
}
