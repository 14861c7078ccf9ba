//! A site's `mirror`.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;
use url::Url;

use crate::config::sections::keys::section;
use crate::config::sections::node::Node;
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{DAY, SECOND};

section!(MirrorKeys at "sites.<host>.mirror": every, limit, sitemap);

const DEFAULT_EVERY: Duration = Duration::from_hours(1);
const DEFAULT_LIMIT: u64 = 2 << 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MirrorSettings {
    /// The time between the starts of two crawls.
    pub(crate) every: Duration,
    /// Bytes on each node.
    pub(crate) limit: u64,
    /// Under one of the site's names.
    pub(crate) sitemap: Option<Url>,
}

/// `names` are the site's own name, and then its aliases. Returns `None` if the mirror is off.
pub(crate) fn read(field: &Field, names: &[&SiteName]) -> Result<Option<MirrorSettings>> {
    let default = MirrorSettings { every: DEFAULT_EVERY, limit: DEFAULT_LIMIT, sitemap: None };
    match field.boolean() {
        Ok(is_on) => return Ok(is_on.then_some(default)),
        Err(_) if !field.is_map() => {
            return Err(field.expected("a setting", "Write `true`, `false` or `{every: 1h}`."));
        }
        Err(_) => {}
    }
    let keys = MirrorKeys::of(field)?;
    Ok(Some(MirrorSettings {
        every: keys.every.read(|it| it.duration(SECOND..=30 * DAY))?.unwrap_or(default.every),
        limit: keys
            .limit
            .read(|it| it.size(ByteSize::mib(1)..=ByteSize::tib(1)))?
            .unwrap_or(default.limit),
        sitemap: keys.sitemap.read(|it| sitemap(it, names))?,
    }))
}

fn sitemap(field: &Field, names: &[&SiteName]) -> Result<Url> {
    let example = format!("https://{}/sitemap.xml", names[0]);
    let text = field.text("a URL", &example)?.trim();
    let url = if text.starts_with('/') {
        Url::parse(&example).and_then(|it| it.join(text))
    } else {
        Url::parse(text)
    };
    let url = url.ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| field.expected("a URL", format!("Write it as in `{example}`.")))?;
    let host = url.host_str().unwrap_or_default();
    if !names.iter().any(|name| host.trim_end_matches('.') == name.as_str()) {
        let fix = format!("The mirror stays on the site. Write it as in `{example}`.");
        return Err(field.diagnostic(format!("{host} is not a name of this site"), fix));
    }
    Ok(url)
}

/// Refuses a mirror that no node could hold, and warns of one that a single failure would end.
pub(crate) fn check_keepers(
    field: &Field,
    shield: Option<&NodeId>,
    nodes: &BTreeMap<NodeId, Node>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    let keepers =
        Vec::from_iter(nodes.values().filter(|it| it.disk.is_some() && it.serves(shield)));
    if keepers.is_empty() {
        let fix = "Remove `disk: 0` from the proxies, or remove this key.";
        return Err(
            field.diagnostic("no node that serves this site has a disk for the mirror", fix)
        );
    }
    if keepers.iter().filter(|node| node.has(Role::Proxy)).count() < 2 {
        let problem = "fewer than two proxies have a disk, so one failure can take the mirror away";
        warnings.push(field.diagnostic(problem, "Add a proxy, or remove `disk: 0` from one."));
    }
    Ok(())
}
