//! A [`Summary`] as `floodway status` prints it.

use std::fmt;

use floodway_overlay::names::SiteName;

use super::StoreSummary;
use super::health::{Health, Visitors};
use super::summary::{SiteSummary, Summary};
use crate::publish::manifest::Root;

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}.", self.headline)?;
        paragraph(f, self.concerns.iter().map(|concern| format!("- {concern}")))?;

        let sites = self.worst_first();
        writeln!(f)?;
        let heading = ["SITE", "STATE", "REQUESTS/S", "VISITORS", "FAILING", "DNS GIVES"];
        table(f, heading, sites.iter().map(|(name, site)| row(name, site)))?;
        paragraph(f, sites.iter().flat_map(|(name, site)| notes(name, site)))?;
        paragraph(f, self.store.iter().filter_map(StoreSummary::sentence))?;

        let up = self.nodes.values().filter(|node| node.up).count();
        writeln!(f, "\n{up} of {} nodes up, as {} sees it.\n", self.nodes.len(), self.node)?;
        let nodes = self.nodes.iter().map(|(name, node)| {
            let (state, load) = if node.up {
                ("up", format!("{} ({})", node.load, node.queue))
            } else {
                ("DOWN", "-".into())
            };
            [name.to_string(), state.into(), load, node.roles.join(", ")]
        });
        table(f, ["NODE", "STATE", "LOAD", "ROLES"], nodes)
    }
}

fn row(name: &SiteName, SiteSummary { status, health, .. }: &SiteSummary<'_>) -> [String; 6] {
    let why = if status.pinned { Some("pinned") } else { status.reason.as_deref() };
    let why = why.map(|why| format!(" ({why})")).unwrap_or_default();
    let cell =
        |text: fn(&Health) -> Option<String>| health.as_ref().and_then(text).unwrap_or("-".into());
    let visitors = match health.as_ref().map_or(Visitors::Unknown, |health| health.visitors) {
        Visitors::Unreachable => "UNREACHABLE",
        Visitors::Failing => "FAILING",
        Visitors::OriginDown => "ORIGIN DOWN",
        Visitors::Unknown => "unknown",
        Visitors::Served => "served",
        Visitors::Idle => "none",
    };
    [
        name.to_string(),
        format!("{}{why}", status.state),
        format!("{:.1}", status.rate),
        visitors.into(),
        // Those who cannot reach the site are in no count, so a share of the others would mislead.
        cell(|it| Some(it.failures.filter(|_| it.visitors != Visitors::Unreachable)?.percent())),
        cell(|health| Some(health.dns.as_ref()?.destinations())),
    ]
}

/// What is too long for the table.
fn notes(
    name: &SiteName,
    SiteSummary { status, health, uncached, mirror }: &SiteSummary<'_>,
) -> Vec<String> {
    let cause = status.detail.as_ref().map(|detail| format!("{name} was diverted on: {detail}."));
    let unmet = health.as_ref().map(|it| &it.release_waits_for).filter(|it| !it.is_empty());
    let unmet =
        unmet.map(|unmet| format!("To go direct, {name} waits for {}.", unmet.join(", and for ")));
    let earlier = status.earlier_releases.len();
    let release = status.release.map(|release| {
        if release == Root::empty_release() {
            return format!("{name} is unpublished, with {earlier} to roll back to.");
        }
        format!("{name} has release {release:.12}, with {earlier} to roll back to.")
    });
    let admission = status.admission.iter().flat_map(|admission| admission.sentences(name));
    let costs = uncached.iter().filter(|cost| cost.is_notable()).map(|cost| {
        let advice = cost.advice.as_ref().map(|advice| format!(" {advice}"));
        format!("The origin of {name} spends {cost}{}", advice.unwrap_or_default())
    });
    let mirror = mirror.as_ref().map(|mirror| mirror.summary.clone());
    admission.chain(costs).chain([cause, unmet, release, mirror].into_iter().flatten()).collect()
}

/// A sentence may quote an origin or a certificate authority, so control characters are removed.
fn paragraph(f: &mut fmt::Formatter<'_>, lines: impl Iterator<Item = String>) -> fmt::Result {
    let lines: Vec<_> = lines.map(|line| line.replace(char::is_control, " ")).collect();
    if lines.is_empty() { Ok(()) } else { writeln!(f, "\n{}", lines.join("\n")) }
}

fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(f, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}
