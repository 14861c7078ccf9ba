//! Whether the nodes agree on the time, by which certificates, `Expires` and log lines are judged.

use std::time::Duration;

use floodway_overlay::NodeId;

use super::findings::Finding;
use crate::config::show_duration;

/// Any clock that is being kept does far better, and no rule of the pool is this fine.
const TOLERANCE_MS: i64 = 5000;

const FIX: &str = "Have that machine keep its clock by NTP: `timedatectl set-ntp true`.";

/// How far a clock is ahead of this machine's, in milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    ahead: i64,
    /// It was read at some moment between question and answer.
    give_or_take: i64,
}

impl Reading {
    pub(super) fn between(asked: i64, theirs: i64, answered: i64) -> Self {
        Self {
            ahead: theirs - asked.midpoint(answered),
            give_or_take: (answered - asked).abs() / 2,
        }
    }

    /// In words, if the difference is more than a slow answer could explain.
    fn against(self, other: Self) -> Option<String> {
        let ahead = self.ahead - other.ahead;
        let span = show_duration(&Duration::from_secs((ahead.unsigned_abs() + 500) / 1000));
        let side = if ahead > 0 { "ahead of" } else { "behind" };
        (ahead.abs() > TOLERANCE_MS + self.give_or_take + other.give_or_take)
            .then(|| format!("{span} {side}"))
    }
}

/// The clock that is taken for right. This machine has a vote, and settles a tie.
fn median(nodes: impl Iterator<Item = Reading>) -> Reading {
    let mut all = Vec::from_iter(nodes.chain([Reading::default()]));
    all.sort_by_key(|reading| reading.ahead);
    let middle = [all[(all.len() - 1) / 2], all[all.len() / 2]];
    std::cmp::min_by_key(middle[0], middle[1], |reading| reading.ahead.abs())
}

pub(super) fn check(nodes: &[(&NodeId, Reading)]) -> Vec<Finding> {
    let (here, right) = (Reading::default(), median(nodes.iter().map(|&(_, reading)| reading)));
    let judge = |&(node, reading): &(&NodeId, Reading)| match reading.against(right) {
        Some(off) => Finding::failure(format!("the clock is {off} the others."), FIX).at(node),
        None => Finding::good("the clock agrees with the others.").at(node),
    };
    let own = here.against(right).map(|off| format!("This machine's clock is {off} the others."));
    nodes.iter().map(judge).chain(own.map(|text| Finding::warning(text, FIX))).collect()
}

/// Only a warning, since the nodes allow for a steady offset.
pub(super) fn check_origin(
    origin: Reading,
    nodes: impl Iterator<Item = Reading>,
) -> Option<Finding> {
    let off = origin.against(median(nodes))?;
    let problem = format!(
        "The web server's clock is {off} the pool's. The pool allows for that, but browsers \
         misjudge how long they may keep a page."
    );
    Some(Finding::warning(problem, FIX))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is wrong, for nodes that are so many seconds ahead and take so long to answer.
    fn faults(nodes: &[(i64, i64)]) -> Vec<String> {
        let names = ["a", "b", "c"].map(|name| name.parse().unwrap());
        let read = |&(ahead, slow): &(i64, i64)| Reading::between(0, ahead * 1000, slow * 1000);
        let findings = check(&Vec::from_iter(names.iter().zip(nodes.iter().map(read))));
        let shown =
            findings.iter().map(|it| anstream::adapter::strip_str(&it.to_string()).to_string());
        let faults = shown.filter(|text| text.contains("Fix:"));
        faults.map(|text| text.lines().next().unwrap().trim().to_owned()).collect()
    }

    #[test]
    fn the_odd_one_out_is_blamed_and_a_slow_answer_is_not() {
        assert_eq!(faults(&[(0, 0), (4, 0), (-4, 0)]), [""; 0]);
        assert_eq!(faults(&[(0, 0), (0, 30), (30, 30)]), [""; 0]);
        assert_eq!(faults(&[(0, 0), (-60, 0)]), ["FAIL  b: the clock is 1m behind the others."]);
        assert_eq!(faults(&[(9, 0)]), ["FAIL  a: the clock is 9s ahead of the others."]);
        assert_eq!(faults(&[(9, 0); 3]), ["warn  This machine's clock is 9s behind the others."]);
    }

    #[test]
    fn a_web_server_is_not_blamed_for_this_machines_clock() {
        let ahead = |seconds: i64| Reading::between(0, seconds * 1000, 0);
        let is_blamed = |origin| check_origin(ahead(origin), [ahead(120); 2].into_iter()).is_some();
        assert_eq!([120, 0].map(is_blamed), [false, true]);
    }
}
