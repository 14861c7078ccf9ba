//! What a site's robots.txt allows the mirror (RFC 9309).

use std::time::Duration;

use floodway_http::policy::escapes::normalize_escapes;

use super::discovery::redirect;
use super::site::Mirror;
use crate::config;

/// §2.5 asks that at least this much be read.
const MAX_BYTES: usize = 512 << 10;
/// §2.3.1.2.
const MAX_REDIRECTS: usize = 5;
/// The product token in the mirror's `User-Agent`.
const AGENT: &str = "floodway";
/// A longer `Crawl-delay` would keep a small site from being read in a day.
const MAX_DELAY: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Robots {
    group: Group,
    pub sitemaps: Vec<String>,
}

#[derive(Debug, Default)]
struct Group {
    /// Each pattern, and whether it allows.
    rules: Vec<(String, bool)>,
    delay: Duration,
}

impl Robots {
    /// A file that is not there allows all, and one that fails allows nothing (§2.3.1).
    pub(super) async fn read(
        mirror: &Mirror,
        location: &str,
        max_age: Duration,
    ) -> Result<Self, String> {
        let mut next = location.parse::<url::Url>().ok();
        for _ in 0..=MAX_REDIRECTS {
            let Some(base) = next.take() else { break };
            let Some(url) = mirror.cache.as_served(&mirror.site, base.as_str()) else { break };
            let page = mirror.cache.read(&url, max_age).await;
            let mut page = page.map_err(|why| format!("robots.txt cannot be read ({why})"))?;
            if page.status.is_success() {
                let text = mirror.cache.text(&mut page, MAX_BYTES).await;
                return Ok(Self::parse(
                    &text.ok_or("robots.txt is cut short, or is over 512 KiB")?,
                ));
            }
            next = redirect(&base, &page);
        }
        Ok(Self::default())
    }

    fn parse(bytes: &[u8]) -> Self {
        let (mut ours, mut everyones, mut sitemaps) = (None::<Group>, Group::default(), Vec::new());
        let (mut is_ours, mut is_everyones, mut has_rules) = (false, false, false);
        for line in config::decode(bytes).split(['\n', '\r']) {
            let line = line.split('#').next().unwrap_or_default();
            let Some((key, value)) = line.split_once(':') else { continue };
            let (key, value) = (key.trim().to_ascii_lowercase(), value.trim());
            match key.as_str() {
                "sitemap" => sitemaps.push(value.to_owned()),
                "user-agent" => {
                    if std::mem::take(&mut has_rules) {
                        (is_ours, is_everyones) = (false, false);
                    }
                    let token = value.split([' ', '/']).next().unwrap_or_default();
                    is_everyones |= token == "*";
                    if token.eq_ignore_ascii_case(AGENT) {
                        (is_ours, _) = (true, ours.get_or_insert_default());
                    }
                }
                "allow" | "disallow" | "crawl-delay" => {
                    has_rules = true;
                    let groups =
                        [ours.as_mut().filter(|_| is_ours), is_everyones.then_some(&mut everyones)];
                    groups.into_iter().flatten().for_each(|group| group.add(&key, value));
                }
                _ => {}
            }
        }
        Self { group: ours.unwrap_or(everyones), sitemaps }
    }

    /// The longest pattern that matches decides, and in a tie `Allow` does (§2.2.2).
    pub(super) fn allows(&self, target: &str) -> bool {
        let matching = self.group.rules.iter().filter(|(pattern, _)| matches(pattern, target));
        let decisive = matching.map(|(pattern, allows)| (pattern.len(), *allows)).max();
        target == "/robots.txt" || decisive.is_none_or(|(_, allows)| allows)
    }

    pub(super) fn delay(&self) -> Duration {
        self.group.delay
    }
}

impl Group {
    fn add(&mut self, key: &str, value: &str) {
        if key == "crawl-delay" {
            let delay = value.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
            self.delay = delay.unwrap_or_default().min(MAX_DELAY);
        } else if !value.is_empty() {
            self.rules.push((normalize_escapes(&value.replace(' ', "%20")).into(), key == "allow"));
        }
    }
}

/// `*` stands for any text, and a last `$` for the end (§2.2.3).
fn matches(pattern: &str, target: &str) -> bool {
    let (pattern, is_anchored) =
        pattern.strip_suffix('$').map_or((pattern, false), |it| (it, true));
    let mut pieces = pattern.split('*');
    let Some(mut rest) = pieces.next().and_then(|first| target.strip_prefix(first)) else {
        return false;
    };
    let last = pieces.next_back();
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    match (last, is_anchored) {
        (None, _) => !is_anchored || rest.is_empty(),
        (Some(last), true) => rest.ends_with(last),
        (Some(last), false) => rest.contains(last),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(robots: &str, targets: &str) -> String {
        let robots = Robots::parse(robots.as_bytes());
        Vec::from_iter(targets.split(' ').filter(|target| robots.allows(target))).join(" ")
    }

    #[test]
    fn the_longest_rule_decides() {
        let robots = "User-agent: *\nDisallow: /admin/\nAllow: /admin/help\nDisallow: /*.pdf$\nDisallow: /*?*sort=\n\
                      Disallow: /tie\nAllow: /tie\nDisallow:";
        let targets =
            "/ /admin /admin/x /admin/help/1 /a/b.pdf /a/b.pdf?v /list?a&sort=1 /list?a /tie";
        assert_eq!(allowed(robots, targets), "/ /admin /admin/help/1 /a/b.pdf?v /list?a /tie");
    }

    #[test]
    fn groups_that_name_the_mirror_replace_the_one_for_everyone() {
        let closed = "User-agent: *\nDisallow: /\n";
        assert_eq!(allowed(closed, "/a /robots.txt"), "/robots.txt");
        assert_eq!(allowed(&format!("{closed}User-agent: Floodway/1\nDisallow:"), "/a"), "/a");
        let named = "User-agent: floodway\nUser-agent: other\nDisallow: /a\nUser-agent: other\nDisallow: /b\n\
                     User-agent: FLOODWAY\nDisallow: /c\nUser-agent: *\nDisallow: /d";
        assert_eq!(allowed(named, "/a /b /c /d"), "/b /d");
    }

    #[test]
    fn a_file_as_people_save_it_reads_like_a_clean_one() {
        let text = "\u{feff}user-agent : * # all\r\n\r\n DISALLOW:/zürich\rDisallow: /%7ea b\r\nCrawl-delay: 0.5\r\n\
                    Sitemap: https://example.org/map.xml\r\n";
        assert_eq!(allowed(text, "/z%C3%BCrich /~a%20b /open"), "/open");
        let robots = Robots::parse(text.as_bytes());
        assert_eq!(robots.delay(), Duration::from_millis(500));
        assert_eq!(robots.sitemaps, ["https://example.org/map.xml"]);
    }
}
