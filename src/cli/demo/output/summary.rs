//! What the demo says around its timelines: what is about to happen, and the results.

use std::borrow::Cow;
use std::io;
use std::path::Path;

use super::screen::{FAINT, PLAIN, STRONG, Screen, paint, thousands};
use crate::cli::demo::crowd::schedule::{PEAK, RESOLVERS, Schedule};
use crate::cli::demo::origin::{PAGE_TIME, WORKERS};
use crate::cli::demo::pool::Pool;
use crate::cli::demo::pool::layout::{
    DNS, KILLED_PROXY, PROXIES, Port, RELEASE_AFTER, SHIELD, TRIGGER_RATE, TTL,
};
use crate::cli::demo::report::{Figures, PoolFigures, Report, SessionFigures};
use crate::cli::demo::sessions::VISITORS;
use crate::cli::demo::site::{self, HOT_PAGES, TAIL_PAGES};

pub(crate) fn introduction(screen: &mut Screen, schedule: &Schedule) -> io::Result<()> {
    screen.heading("Floodway: one flash crowd, twice")?;
    screen.paragraph(&format!(
        "A small site has {WORKERS} workers and takes {} ms a page. A crowd brings {} requests, \
         about {PEAK} a second at its height, for {HOT_PAGES} hot pages and {TAIL_PAGES} others. \
         It all happens on this machine, and every figure is measured as you watch.",
        PAGE_TIME.as_millis(),
        thousands(schedule.requests()),
    ))
}

pub(crate) fn before_run_without_pool(screen: &mut Screen) -> io::Result<()> {
    screen.heading("1. The origin alone")?;
    screen.paragraph(
        "Visitors go straight to the site's own server. A row shows the requests that ended in \
         that second (█ served, ░ failed), and how many the origin received.",
    )
}

pub(crate) fn before_run_with_pool(screen: &mut Screen) -> io::Result<()> {
    screen.heading("2. The same origin, with a pool")?;
    screen.paragraph(&format!(
        "A shield, a DNS node and {} proxies start as separate processes. Visitors find the site \
         through {RESOLVERS} resolvers, which keep an answer for its TTL of {} s. The site \
         diverts above {TRIGGER_RATE} requests a second, and is released after {} s of calm.",
        PROXIES.len(),
        TTL.as_secs(),
        RELEASE_AFTER.as_secs(),
    ))
}

pub(crate) fn before_sign_in(screen: &mut Screen) -> io::Result<()> {
    screen.heading("3. A crowd that signs in")?;
    screen.paragraph(&format!(
        "No copy can help now. {VISITORS} visitors each want {} personal pages, and come ten times \
         as fast as the origin can serve them. One such crowd meets the origin alone while another \
         meets the pool, which has been told nothing more. This takes about 15 s.",
        site::SESSION.len(),
    ))
}

/// A row's name, and how to write a run's figure in it.
type Row<T> = (&'static str, fn(&T) -> String);

pub(crate) fn results(
    screen: &mut Screen,
    Report { without, with, sign_in }: &Report,
) -> io::Result<()> {
    let rows: [Row<Figures>; 5] = [
        ("Requests", |run| thousands(run.requests)),
        ("Failed", |run| count_and_percentage(run.failed, run.requests)),
        ("Reached the origin", |run| count_and_percentage(run.origin_requests, run.requests)),
        ("Wait for a page, median", |run| wait(run.p50_ms)),
        ("Wait for a page, 99th percentile", |run| wait(run.p99_ms)),
    ];
    screen.heading("Side by side")?;
    table(screen, &rows, without, &with.figures)?;
    screen.line("")?;
    screen.paragraph(&[diversion(with), proxy_loss(with)].join(" "))?;

    let rows: [Row<SessionFigures>; 5] = [
        ("Visitors who finished", |run| count_and_percentage(run.finished, run.visitors)),
        ("Waited in line", |run| count_and_percentage(run.waited_in_line, run.visitors)),
        ("Met an error", |run| count_and_percentage(run.met_error, run.visitors)),
        ("Interrupted after signing in", |run| count_and_percentage(run.interrupted, run.visitors)),
        ("Wait for a page, 90th percentile", |run| wait(run.page_p90_ms)),
    ];
    screen.heading("The crowd that signs in")?;
    table(screen, &rows, &sign_in.without, &sign_in.with)
}

fn table<T>(screen: &mut Screen, rows: &[Row<T>], without: &T, with: &T) -> io::Result<()> {
    screen.line(paint(FAINT, format!("{:>57}{:>22}", "origin alone", "with the pool")))?;
    for (name, cell) in rows {
        let (without, with) = (paint(PLAIN, cell(without)), paint(STRONG, cell(with)));
        screen.line(format_args!("{name:<35}{without:>22}{with:>22}"))?;
    }
    Ok(())
}

fn diversion(run: &PoolFigures) -> String {
    let Some(diverted) = run.diverted_at_s else { return "The site was never diverted.".into() };
    let release = match run.released_at_s {
        Some(returned_to_direct) => format!("released at {returned_to_direct:.1} s"),
        None => "had not been released when the demo ended".into(),
    };
    let shield = run.shield_share_after_ttl.map(|share| {
        let (late, percent) = (thousands(run.requests_after_ttl), share * 100.0);
        format!(
            "Of the {late} requests that came a TTL or more after the diversion, the shield got \
             {percent:.1}%."
        )
    });
    format!(
        "The site was diverted at {diverted:.1} s and {release}. {}",
        shield.unwrap_or_default()
    )
}

fn proxy_loss(run: &PoolFigures) -> String {
    let (name, retried) = (KILLED_PROXY.name, thousands(run.retried));
    let dns = match run.proxy_killed_at_s.zip(run.proxy_dropped_at_s) {
        Some((killed, dropped)) => format!("was out of DNS {:.1} s after it", dropped - killed),
        None => "was not seen to leave DNS after it".into(),
    };
    format!("The proxy {name} {dns} was killed, and {retried} visitors tried the next address.")
}

fn count_and_percentage(count: usize, of: usize) -> String {
    match count {
        0 => "0".into(),
        _ => format!("{} ({:.1}%)", thousands(count), 100.0 * count as f64 / of as f64),
    }
}

fn wait(milliseconds: Option<f64>) -> String {
    match milliseconds {
        None => "none served".into(),
        Some(short @ ..10.0) => format!("{short:.1} ms"),
        Some(long) => format!("{} ms", thousands(long.round() as usize)),
    }
}

pub(crate) fn things_to_try(screen: &mut Screen, pool: &Pool) -> io::Result<()> {
    let (layout, site) = (pool.layout, site::NAME);
    let (dns, shield) = (layout.socket(DNS, Port::Dns), layout.socket(SHIELD, Port::Http));
    let (proxy, admin) = (layout.socket(KILLED_PROXY, Port::Http), layout.socket(DNS, Port::Admin));
    let (program, file) = (std::env::current_exe()?, pool.file());
    screen.heading("The pool stays up until Ctrl-C")?;
    screen.paragraph(&format!(
        "The proxy {} is back. Try these in another terminal.",
        KILLED_PROXY.name
    ))?;
    for (purpose, command) in [
        ("Open the status page in a browser", format!("http://{admin}/")),
        ("Ask DNS where the site is", format!("dig @{} -p {} +short {site}", dns.ip(), dns.port())),
        ("Get a page from a proxy", format!("curl -I -H 'Host: {site}' http://{proxy}/shelters")),
        (
            "Be a crowd, then ask DNS again",
            format!(
                "curl -s -H 'Host: {site}' \\\n  'http://{shield}/?utm_id=[1-2000]' >/dev/null"
            ),
        ),
        ("See the whole pool", format!("{} status \\\n  -c {}", quote(&program), quote(&file))),
        ("Read a node's metrics", format!("curl http://{admin}/metrics")),
    ] {
        screen.line(format_args!("\n{}\n{command}", paint(FAINT, format!("# {purpose}"))))?;
    }
    Ok(())
}

/// A path as one word of a shell command.
fn quote(path: &Path) -> Cow<'_, str> {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_word_in_a_shell() {
        assert_eq!(quote(Path::new("/opt/floodway-1.0/run")), "/opt/floodway-1.0/run");
        assert_eq!(quote(Path::new("/home/jo's $files")), r"'/home/jo'\''s $files'");
    }
}
