//! Ten `floodway run` processes on loopback, which end when they are dropped.

use std::env;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep};

use super::origin::{OBJECT_BYTES, OBJECTS, SITES, path};
use super::visitors::get;
use crate::handover::demand::{PROXIES, RESPONSE_TIME};

const HTTP_PORT: u16 = 18_080;
const OVERLAY_PORT: u16 = 17_946;
const ADMIN_PORT: u16 = 19_380;
const START_TIME: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// A `127.x.y` network, drawn at random so as to meet no other pool.
#[derive(Clone, Copy)]
pub(super) struct Layout([u8; 2]);

impl Layout {
    fn socket(self, proxy: usize, port: u16) -> SocketAddr {
        ([127, self.0[0], self.0[1], 1 + proxy as u8], port).into()
    }

    pub(super) fn http(self, proxy: usize) -> SocketAddr {
        self.socket(proxy, HTTP_PORT)
    }

    /// Stands in for DNS, for names of the form `<node>.<site>`.
    pub(super) fn resolve(self, host: &str) -> Option<SocketAddr> {
        let (node, _) = host.split_once('.')?;
        (0..PROXIES).find(|&proxy| name(proxy) == node).map(|proxy| self.http(proxy))
    }

    fn pool_file(self, policy: &str, origin: SocketAddr) -> String {
        let uplink = OBJECT_BYTES as u128 * 1000 / RESPONSE_TIME.as_millis();
        let node = |proxy| {
            let (name, address) = (name(proxy), self.http(proxy).ip());
            format!(
                "  {name}: {{address: {address}, roles: [proxy], slots: 1, uplink: {uplink}B/s, \
                 threads: 1, disk: 0}}\n"
            )
        };
        let nodes: String = (0..PROXIES).map(node).collect();
        let sites = SITES.map(|site| format!("  {site}: {{origin: 'http://{origin}'}}\n")).concat();
        format!(
            "secret_file: pool.secret\n\
             ports: {{http: {HTTP_PORT}, overlay: {OVERLAY_PORT}, admin: {ADMIN_PORT}}}\n\
             overlay: {{handover: {{policy: {policy}}}}}\n\
             nodes:\n{nodes}sites:\n{sites}"
        )
    }
}

fn name(proxy: usize) -> String {
    format!("p{proxy}")
}

pub(super) struct Nodes {
    pub(super) layout: Layout,
    program: PathBuf,
    /// Declared before the folder, so that they end before it is removed.
    running: Vec<Child>,
    folder: TempDir,
}

impl Nodes {
    /// Returns once every proxy sees all the others, and holds every object.
    pub(super) async fn start(policy: &str, origin: SocketAddr) -> Result<Self> {
        let program = env::current_exe()?.with_file_name("floodway");
        ensure!(program.exists(), "{} is missing; `make replay` builds it", program.display());
        let layout = Layout([rand::random_range(1..255), rand::random()]);
        let folder = tempfile::tempdir().context("cannot make a folder; set TMPDIR")?;
        fs::write(folder.path().join("pool.secret"), format!("{:032x}", rand::random::<u128>()))?;
        fs::write(folder.path().join("floodway.yaml"), layout.pool_file(policy, origin))?;
        let mut nodes = Self { layout, program, running: Vec::new(), folder };
        for proxy in 0..PROXIES {
            let mut run = nodes.floodway(&["run", "--tethered", "--node", &name(proxy)]);
            let run = run.stdin(Stdio::piped()).stderr(File::create(nodes.log(proxy))?);
            nodes.running.push(run.spawn().context("cannot start floodway")?);
        }
        for proxy in 0..PROXIES {
            nodes.await_joining(proxy).await?;
        }
        nodes.warm().await?;
        Ok(nodes)
    }

    /// The hand-over messages that the pool has sent so far.
    pub(super) async fn messages(&self) -> Result<usize> {
        let mut sent = 0;
        for proxy in 0..PROXIES {
            sent += self.metric(proxy, "floodway_handover_messages_total").await?;
        }
        Ok(sent)
    }

    fn floodway(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments).args(["-c", "floodway.yaml"]);
        command.current_dir(&self.folder).kill_on_drop(true);
        command
    }

    fn log(&self, proxy: usize) -> PathBuf {
        self.folder.path().join(name(proxy)).with_extension("log")
    }

    async fn await_joining(&mut self, proxy: usize) -> Result<()> {
        let deadline = Instant::now() + START_TIME;
        while self.metric(proxy, "floodway_nodes_up").await.ok() != Some(PROXIES) {
            let ended = self.running.iter_mut().position(|it| !matches!(it.try_wait(), Ok(None)));
            if let Some(culprit) = ended.or((Instant::now() > deadline).then_some(proxy)) {
                let log = fs::read_to_string(self.log(culprit))?;
                bail!("node {} did not join the pool. Its log:\n{log}", name(culprit));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    async fn warm(&self) -> Result<()> {
        let urls = |site| (0..OBJECTS).map(move |it| format!("http://{site}{}", path(it)));
        let warm = self.floodway(&["warm"]).args(SITES.into_iter().flat_map(urls)).output().await?;
        ensure!(warm.status.success(), "{}", String::from_utf8_lossy(&warm.stderr));
        Ok(())
    }

    async fn metric(&self, proxy: usize, name: &str) -> Result<usize> {
        let admin = self.layout.socket(proxy, ADMIN_PORT);
        let page = get(admin, &admin.to_string(), "/metrics").await?.collect().await?.to_bytes();
        total(str::from_utf8(&page)?, name).with_context(|| format!("{admin} has no {name}"))
    }
}

/// The sum of a metric's series.
fn total(page: &str, name: &str) -> Option<usize> {
    let series = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    series.map(|line| line.rsplit(' ').next()?.parse().ok()).reduce(|a, b| Some(a? + b?))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metric_is_the_sum_of_its_own_series_and_a_missing_one_is_not_zero() {
        let page = "# HELP sent 7\nsent{kind=\"a\"} 2\nsent{kind=\"b\"} 3\nsent_bytes 90\n";
        assert_eq!(
            ["sent", "sent_bytes", "lost"].map(|it| total(page, it)),
            [Some(5), Some(90), None]
        );
    }

    #[test]
    fn only_a_nodes_name_resolves() {
        let layout = Layout([1, 2]);
        assert_eq!(layout.resolve("p3.crowd.test"), Some(layout.http(3)));
        assert_eq!(["crowd.test", "p10.crowd.test"].map(|host| layout.resolve(host)), [None; 2]);
    }
}
