//! `floodway check`: validates the pool file, and says how it was understood.

use std::io::{self, Write};
use std::path::Path;

use crate::config::{Config, Needs, Site, role_name, show_duration};

pub(crate) fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path, Needs::Everything)?;
    for warning in &config.warnings {
        let _ = writeln!(io::stderr(), "warning: {warning}\n");
    }
    let mut out = io::stdout().lock();
    writeln!(out, "{} is valid.", path.display())?;
    Ok(summarise(&config, &mut out)?)
}

fn summarise(config: &Config, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nNodes")?;
    let rows = config.nodes.iter().map(|(name, node)| {
        (name, list(node.roles.iter().copied().map(role_name)), list(&node.addresses))
    });
    let name_width = rows.clone().map(|(name, ..)| name.as_str().len()).max().unwrap_or(0);
    let roles_width = rows.clone().map(|(_, roles, _)| roles.len()).max().unwrap_or(0);
    for (name, roles, addresses) in rows {
        writeln!(out, "  {name:name_width$}  {roles:roles_width$}  {addresses}")?;
    }

    writeln!(out, "\nSites")?;
    for (name, site) in &config.sites {
        writeln!(out, "  {name}")?;
        describe(site, out)?;
    }

    let files: Vec<_> = config.catalog.iter().flat_map(|catalog| catalog.files()).collect();
    if !files.is_empty() {
        writeln!(out, "\nZone files")?;
    }
    for (zone, serial) in files {
        writeln!(out, "  {zone}, serial {serial}")?;
    }
    Ok(())
}

fn describe(site: &Site, out: &mut impl Write) -> io::Result<()> {
    if !site.aliases.is_empty() {
        writeln!(out, "    also {}", list(&site.aliases))?;
    }
    let schemes = if site.https { "http and https" } else { "http" };
    writeln!(out, "    served over {schemes}, from {}", site.origin)?;
    let Some(monitoring) = &site.monitoring else {
        return writeln!(out, "    always diverted, since it has no monitor");
    };
    let (trigger, release) = (monitoring.trigger, monitoring.release);
    let (window, after) = (show_duration(&trigger.window), show_duration(&release.after));
    writeln!(out, "    shielded by {}, direct at {}", monitoring.node, list(&site.direct))?;
    writeln!(out, "    diverts above {} requests/s over {window}", trigger.rate)?;
    writeln!(out, "    releases under {} requests/s over {after}", release.rate)
}

fn list(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
