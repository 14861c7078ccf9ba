//! `floodway pass`: prints a link that makes a browser staff. It needs only the pool's secret.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use floodway_overlay::waiting_room::{Token, TokenKeys};
use floodway_proxies::settings::STAFF_PATH;

use super::UsageError;
use super::common::site_url::find_site;
use crate::config::{Config, FilesToLoad, parse_duration, show_duration};
use crate::process::wall_time;

/// A link cannot be withdrawn except by changing the secret.
const LONGEST: Duration = Duration::from_hours(90 * 24);

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The site, or one of its aliases
    site: String,
    /// How long the link and its cookie last, from now
    #[arg(long = "for", value_name = "DURATION", default_value = "12h", value_parser = span)]
    span: Duration,
}

fn span(text: &str) -> Result<Duration, String> {
    let span =
        parse_duration(text).filter(|span| (Duration::from_secs(1)..=LONGEST).contains(span));
    span.ok_or_else(|| "write a duration from 1s to 90d, such as 12h".into())
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let name = find_site(&config, &options.site)?;
    let site = &config.sites[&name];
    if site.origin.is_none() {
        return Err(UsageError(format!("{name} has no origin, so nobody waits for it")).into());
    }
    let token = TokenKeys::new([config.secrets.presented()], &name)
        .sign(Token::staff(wall_time(), options.span));
    // A cookie holds for one host name, so the link has the name that was typed.
    let alias = site.aliases.iter().find(|alias| options.site.parse().as_ref() == Ok(*alias));
    let host = alias.unwrap_or(&name);
    let (scheme, port, usual) = if site.https {
        ("https", config.ports.https, 443)
    } else {
        ("http", config.ports.http, 80)
    };
    let port = if port == usual { String::new() } else { format!(":{port}") };
    writeln!(io::stdout(), "{scheme}://{host}{port}{STAFF_PATH}?{token}")?;

    let span = show_duration(&options.span);
    let _ = writeln!(
        io::stderr(),
        "For the next {span}, any browser that opens this link goes first at {host}."
    );
    if site.monitor.is_some() && site.shield().is_none() {
        let _ = writeln!(
            io::stderr(),
            "The site has no shield, so the link opens only while it is diverted."
        );
    }
    Ok(())
}
