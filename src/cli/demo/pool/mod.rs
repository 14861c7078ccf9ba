//! The demo's pool: `floodway run` processes that share a temporary folder, and end with the demo.
//!
//! [`layout`] has the nodes' addresses and the pool file. [`dns_watch`] reports when the pool
//! diverts.

pub(crate) mod dns_watch;
pub(crate) mod layout;

use std::fs::{self, File, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, io};

use anyhow::{Context, Error, Result, anyhow, bail};
use serde_json::Value;
use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};

use self::layout::{Layout, Node, Port};
use super::fetch;

const SECRET_FILE: &str = "pool.secret";
const START_TIMEOUT: Duration = Duration::from_secs(30);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const LOG_LINES: usize = 20;

pub(crate) struct Pool {
    pub(crate) layout: Layout,
    /// Declared before the folder, so that they end before it is removed.
    running: Vec<Process>,
    folder: TempDir,
}

struct Process {
    node: Node,
    child: Child,
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Pool {
    /// Returns once every node sees all the others.
    pub(crate) async fn start(layout: Layout, origin: SocketAddr) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("floodway-demo-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot make a folder for the demo's pool; set TMPDIR to a writable one")?;
        let mut pool = Self { layout, running: Vec::new(), folder };
        let secret = format!("{:032x}{:032x}\n", rand::random::<u128>(), rand::random::<u128>());
        fs::write(pool.folder.path().join(SECRET_FILE), secret)
            .and_then(|()| fs::write(pool.file(), layout.pool_file(SECRET_FILE, origin)))
            .with_context(|| format!("cannot write in {}", pool.folder.path().display()))?;
        pool.start_missing_nodes().await?;
        Ok(pool)
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.folder.path().join("floodway.yaml")
    }

    pub(crate) fn is_running(&self, node: Node) -> bool {
        self.running.iter().any(|process| process.node == node)
    }

    pub(crate) async fn start_missing_nodes(&mut self) -> Result<()> {
        for node in layout::nodes() {
            if !self.is_running(node) {
                let child = self.spawn(node);
                let child = child.with_context(|| format!("cannot start node {}", node.name))?;
                self.running.push(Process { node, child });
            }
        }
        let deadline = Instant::now() + START_TIMEOUT;
        for node in layout::nodes() {
            while !status(self.layout, node).await.is_ok_and(|status| all_are_up(&status)) {
                self.check()?;
                if Instant::now() > deadline {
                    let problem = format!("did not join the pool in {} s", START_TIMEOUT.as_secs());
                    return Err(self.error_with_log(node, &problem));
                }
                sleep(POLL_INTERVAL).await;
            }
        }
        Ok(())
    }

    /// Sends SIGKILL, so the node gets no chance to tell the others.
    pub(crate) fn kill(&mut self, node: Node) {
        self.running.retain(|process| process.node != node);
    }

    /// Fails if a node has ended by itself.
    pub(crate) fn check(&mut self) -> Result<()> {
        let ended = |process: &mut Process| Some((process.node, process.child.try_wait().ok()??));
        match self.running.iter_mut().find_map(ended) {
            Some((node, status)) => Err(self.error_with_log(node, &format!("ended ({status})"))),
            None => Ok(()),
        }
    }

    fn spawn(&self, node: Node) -> io::Result<Child> {
        let log = File::options().create(true).append(true).open(self.log(node))?;
        Command::new(env::current_exe()?)
            .args(["run", "--tethered", "--node", node.name, "-c"])
            .arg(self.file())
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log)
            // Ctrl-C must reach only the demo, which would report a node's exit as a failure.
            .process_group(0)
            .spawn()
    }

    fn log(&self, node: Node) -> PathBuf {
        self.folder.path().join(node.name).with_extension("log")
    }

    /// An error that quotes the node's log, since the folder is about to be removed.
    fn error_with_log(&self, node: Node, problem: &str) -> Error {
        let log = fs::read(self.log(node)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        match &lines[lines.len().saturating_sub(LOG_LINES)..] {
            [] => anyhow!("node {} {problem}, and logged nothing", node.name),
            last => anyhow!("node {} {problem}. Its log ends:\n  {}", node.name, last.join("\n  ")),
        }
    }
}

/// A node's `/status.json`.
pub(crate) async fn status(layout: Layout, node: Node) -> Result<Value> {
    let admin = layout.socket(node, Port::Admin);
    let response =
        timeout(STATUS_TIMEOUT, fetch::get(admin, &admin.to_string(), "/status.json")).await??;
    if !response.status().is_success() {
        bail!("node {} answered {}", node.name, response.status());
    }
    Ok(serde_json::from_slice(response.body())?)
}

fn all_are_up(status: &Value) -> bool {
    layout::nodes().all(|node| status["nodes"][node.name]["up"] == true)
}
