//! `floodway run` processes on loopback, which end when they are dropped.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::header::{CONNECTION, HOST};
use http::request::Builder;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep};

const HTTP_PORT: u16 = 18_080;
const OVERLAY_PORT: u16 = 17_946;
const ADMIN_PORT: u16 = 19_380;
const START_TIME: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// A `127.x.y` network, drawn at random so that it does not collide with another pool.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    network: [u8; 2],
    proxies: usize,
}

impl Addresses {
    fn socket(self, proxy: usize, port: u16) -> SocketAddr {
        ([127, self.network[0], self.network[1], 1 + proxy as u8], port).into()
    }

    pub(crate) fn http(self, proxy: usize) -> SocketAddr {
        self.socket(proxy, HTTP_PORT)
    }

    /// Stands in for DNS, for names of the form `<node>.<site>`.
    pub(crate) fn resolve(self, host: &str) -> Option<SocketAddr> {
        let (node, _) = host.split_once('.')?;
        (0..self.proxies).find(|&proxy| name(proxy) == node).map(|proxy| self.http(proxy))
    }

    fn pool_file(self, each: &str, rest: &str) -> String {
        let node = |proxy| {
            let (name, address) = (name(proxy), self.http(proxy).ip());
            format!("  {name}: {{address: {address}, {each}}}\n")
        };
        let nodes: String = (0..self.proxies).map(node).collect();
        format!(
            "secret_file: pool.secret\n\
             ports: {{http: {HTTP_PORT}, overlay: {OVERLAY_PORT}, admin: {ADMIN_PORT}}}\n\
             nodes:\n{nodes}{rest}"
        )
    }
}

fn name(proxy: usize) -> String {
    format!("p{proxy}")
}

pub(crate) struct Nodes {
    pub(crate) addresses: Addresses,
    program: PathBuf,
    /// Declared before the folder, so that they end before it is removed.
    running: Vec<Child>,
    folder: TempDir,
}

impl Nodes {
    /// Returns once every proxy sees all the others. `each` is a node's settings, and `rest` ends
    /// the pool file.
    pub(crate) async fn start(proxies: usize, each: &str, rest: &str) -> Result<Self> {
        let program = env::current_exe()?.with_file_name("floodway");
        ensure!(
            program.exists(),
            "{} is missing; `cargo build --release` makes it",
            program.display()
        );
        let addresses =
            Addresses { network: [rand::random_range(1..255), rand::random()], proxies };
        let folder = tempfile::tempdir().context("cannot make a folder; set TMPDIR")?;
        fs::write(folder.path().join("pool.secret"), format!("{:032x}", rand::random::<u128>()))?;
        fs::write(folder.path().join("floodway.yaml"), addresses.pool_file(each, rest))?;
        let mut nodes = Self { addresses, program, running: Vec::new(), folder };
        for proxy in 0..proxies {
            let mut run = nodes.floodway(&["run", "--tethered", "--node", &name(proxy)]);
            let run = run.stdin(Stdio::piped()).stderr(File::create(nodes.log_file(proxy))?);
            nodes.running.push(run.spawn().context("cannot start floodway")?);
        }
        for proxy in 0..proxies {
            nodes.await_joining(proxy).await?;
        }
        Ok(nodes)
    }

    /// Runs an operator's command, which must succeed.
    pub(crate) async fn command(
        &self,
        name: &str,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<()> {
        let ran = self.floodway(&[name]).args(arguments).output().await?;
        ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        Ok(())
    }

    pub(crate) fn log(&self, proxy: usize) -> Result<String> {
        Ok(fs::read_to_string(self.log_file(proxy))?)
    }

    pub(crate) async fn kill_last(&mut self, count: usize) -> Result<()> {
        for mut node in self.running.split_off(self.running.len() - count) {
            node.kill().await?;
        }
        Ok(())
    }

    /// Returns the highest peak memory of any node.
    pub(crate) fn peak_memory(&self) -> u64 {
        self.running.iter().map(peak_memory).max().unwrap_or(0)
    }

    pub(crate) fn floodway(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments).args(["-c", "floodway.yaml"]);
        command.current_dir(&self.folder).kill_on_drop(true);
        command
    }

    fn log_file(&self, proxy: usize) -> PathBuf {
        self.folder.path().join(name(proxy)).with_extension("log")
    }

    async fn await_joining(&mut self, proxy: usize) -> Result<()> {
        let deadline = Instant::now() + START_TIME;
        while self.metric(proxy, "floodway_nodes_up").await.ok() != Some(self.addresses.proxies) {
            let ended = self.running.iter_mut().position(|it| !matches!(it.try_wait(), Ok(None)));
            if let Some(culprit) = ended.or((Instant::now() > deadline).then_some(proxy)) {
                let log = self.log(culprit)?;
                bail!("node {} did not join the pool. Its log:\n{log}", name(culprit));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    pub(crate) async fn metric(&self, proxy: usize, name: &str) -> Result<usize> {
        let admin = self.addresses.socket(proxy, ADMIN_PORT);
        let page = get(admin, &admin.to_string(), "/metrics").await?.collect().await?.to_bytes();
        total(str::from_utf8(&page)?, name).with_context(|| format!("{admin} has no {name}"))
    }
}

/// The most bytes that a process has had resident. Zero once it has ended.
pub(crate) fn peak_memory(process: &Child) -> u64 {
    let status = process.id().and_then(|id| fs::read_to_string(format!("/proc/{id}/status")).ok());
    let status = status.unwrap_or_default();
    let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
    words.nth(1).and_then(|kibibytes| kibibytes.parse().ok()).map_or(0, |it: u64| it << 10)
}

/// One GET on a connection of its own. Returns when the response's head has come.
pub(crate) async fn get(server: SocketAddr, host: &str, path: &str) -> Result<Response<Incoming>> {
    send(server, Request::get(path).header(HOST, host)).await
}

pub(crate) async fn send(server: SocketAddr, request: Builder) -> Result<Response<Incoming>> {
    let request = request.header(CONNECTION, "close");
    let stream = TcpStream::connect(server).await;
    let stream = stream.with_context(|| format!("cannot connect to {server}"))?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request.body(Empty::<Bytes>::new())?).await?)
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
        let addresses = Addresses { network: [1, 2], proxies: 10 };
        assert_eq!(addresses.resolve("p3.crowd.test"), Some(addresses.http(3)));
        assert_eq!(["crowd.test", "p10.crowd.test"].map(|host| addresses.resolve(host)), [None; 2]);
    }
}
