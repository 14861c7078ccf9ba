//! `floodway demo`: one crowd meets a weak origin twice, first alone and then behind a real pool.
//! A second crowd then signs in, so that no copy can help.
//!
//! The demo knows the pool only as an operator and a visitor do: by its pool file, its processes
//! and its ports.
//!
//! - [`origin`] serves the [`site`], and [`pool`] runs the nodes in front of it.
//! - [`crowd`] sends the visitors. It and `pool` make their requests with [`fetch`].
//! - [`runs`] drives each of the two runs, and [`report`] computes their figures.
//! - [`sessions`] is the second crowd.
//! - [`output`] has everything that the demo prints.

mod crowd;
mod fetch;
mod origin;
mod output;
mod pool;
mod report;
mod runs;
mod sessions;
mod site;

use std::io::{self, Write};

use anyhow::{Context, Result, bail};
use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::crowd::schedule::Schedule;
use self::crowd::visitor::Route;
use self::origin::Origin;
use self::output::screen::Screen;
use self::output::summary;
use self::pool::Pool;
use self::pool::layout::{DNS, Layout, Port};
use self::report::{Report, SignIn};

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Options {
    /// Print the figures as one JSON object
    #[arg(long)]
    json: bool,
    /// Leave the pool up afterwards, until Ctrl-C
    #[arg(long)]
    stay: bool,
}

#[tokio::main]
pub(crate) async fn run(options: Options) -> Result<()> {
    let mut stop_signals = StopSignals::listen()?;
    let mut screen = if options.json { Screen::beside_json() } else { Screen::stdout() };

    // Whichever way this function ends, dropping the pool ends its nodes and removes its folder.
    let (report, mut pool, _origin) = tokio::select! {
        compared = compare(&mut screen) => compared?,
        () = stop_signals.wait() => bail!("the demo was interrupted; its nodes are stopped"),
    };
    summary::results(&mut screen, &report)?;
    if options.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    }
    if options.stay {
        let mut screen = if options.json { Screen::stderr() } else { screen };
        tokio::select! {
            stayed = stay(&mut screen, &mut pool) => stayed?,
            () = stop_signals.wait() => {}
        }
    }
    Ok(())
}

/// Sends each crowd twice, and leaves the pool and its origin running.
async fn compare(screen: &mut Screen) -> Result<(Report, Pool, Origin)> {
    let (schedule, layout) = (Schedule::flash_crowd(), Layout::find_free()?);
    summary::introduction(screen, &schedule)?;

    summary::before_run_without_pool(screen)?;
    let without =
        runs::without_pool(screen, &schedule, &Origin::start(layout.origin()).await?).await?;

    summary::before_run_with_pool(screen)?;
    let origin = Origin::start(layout.origin()).await?;
    let mut pool = Pool::start(layout, origin.address()).await?;
    let with = runs::with_pool(screen, &schedule, &origin, &mut pool).await?;

    summary::before_sign_in(screen)?;
    let lone_origin = Origin::start(layout.origin()).await?;
    let through_pool = Route::through_dns(layout.socket(DNS, Port::Dns), layout.port(Port::Http));
    let (alone, pooled) = tokio::join!(
        sessions::run(Route::Direct(lone_origin.address())),
        sessions::run(through_pool)
    );
    pool.check()?;
    Ok((Report { without, with, sign_in: SignIn { without: alone, with: pooled } }, pool, origin))
}

/// Restarts the killed proxy, and keeps the pool up for as long as this is awaited.
async fn stay(screen: &mut Screen, pool: &mut Pool) -> Result<()> {
    pool.start_missing_nodes().await?;
    summary::things_to_try(screen, pool)?;
    std::future::pending().await
}

/// The signals by which a terminal or a supervisor asks a program to end.
struct StopSignals([Signal; 4]);

impl StopSignals {
    fn listen() -> Result<Self> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        Ok(Self([
            listen(SignalKind::interrupt())?,
            listen(SignalKind::terminate())?,
            listen(SignalKind::hangup())?,
            listen(SignalKind::quit())?,
        ]))
    }

    async fn wait(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
