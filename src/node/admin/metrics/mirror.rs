//! How large and how old each mirror is on this node.

use super::Readings;
use crate::config::Config;
use crate::node::history::History;

pub(super) fn read(config: &Config, history: &History, readings: &mut Readings) {
    let stats = |site| history.mirrors.as_ref()?.stats(site);
    let mirrors = Vec::from_iter(
        config.sites.keys().filter_map(|it| Some(([("site", it.as_str())], stats(it)?))),
    );
    let mut urls =
        readings.gauge("floodway_mirror_urls", "URLs that the node has in the site's mirror.");
    mirrors.iter().for_each(|(labels, mirror)| urls.set(labels, mirror.pages as f64));

    let help = "The time since the mirror's last complete crawl. Absent before the first.";
    let mut age = readings.gauge("floodway_mirror_age_seconds", help);
    for (labels, mirror) in &mirrors {
        mirror.age.inspect(|&seconds| age.set(labels, seconds as f64));
    }
}
