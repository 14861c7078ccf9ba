//! Starts a server from its template, with an address, a folder and an origin of its own.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::sleep;

use crate::environment::{DNS_PORT, Environment, HTTP_PORT, HTTPS_PORT, random_network};
use crate::machine::{Machine, command, pinned};
use crate::origin::{Object, Origin};
use crate::process::ProcessGroup;
use crate::program::Program;
use crate::resolver::{self, Site};
use crate::visitor::{Protocol, Visitor};

/// How long a server may take to start, or to answer.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);
/// The time for a twin to start, and to exchange keys if it does that.
const MEETING_TIME: Duration = Duration::from_secs(3);

/// Runs until it is dropped. The fields are in the order in which they must be dropped.
pub(crate) struct Server {
    pub(crate) processes: ProcessGroup,
    /// The rest of a name server's pool, which is not measured.
    _proxies: Vec<ProcessGroup>,
    twin: Option<(ProcessGroup, Environment)>,
    pub(crate) origin: Origin,
    environment: Environment,
    pub(crate) load_cores: String,
}

impl Server {
    /// Returns once it gives a right answer.
    pub(crate) async fn start(program: Program, machine: &Machine) -> Result<Self> {
        let origin = Origin::start().await?;
        let environment = Environment::new(program, origin.address, random_network(), 1)?;
        let (binary, arguments) = program.command_line(&machine.floodway);
        let [cores, load_cores] = machine.cores(program);
        let processes = environment.spawn(pinned(&cores, binary), arguments)?;
        let mut proxies = Vec::new();
        if program == Program::NameServer {
            for host in 2..=5 {
                let arguments = format!("run -c pool.yaml --node p{host}");
                proxies.push(environment.spawn(command(binary), &arguments)?);
            }
        }
        let server =
            Self { processes, _proxies: proxies, twin: None, origin, environment, load_cores };
        server.await_answer(program).await.with_context(|| server.failure_context("starting"))?;
        Ok(server)
    }

    /// Starts the same server at host 2, on the load's core. The two accept each other's tickets.
    pub(crate) async fn start_twin(&mut self, machine: &Machine) -> Result<()> {
        let Environment { program, network, .. } = self.environment;
        let environment = Environment::new(program, self.origin.address, network, 2)?;
        let (binary, arguments) = program.command_line(&machine.floodway);
        self.twin = Some((environment.spawn(command(binary), arguments)?, environment));
        sleep(MEETING_TIME).await;
        Ok(())
    }

    async fn await_answer(&self, program: Program) -> Result<()> {
        let started = Instant::now();
        loop {
            sleep(Duration::from_millis(50)).await;
            let answer = self.try_answer(program).await;
            if answer.is_ok() || self.processes.has_ended() || started.elapsed() > TIMEOUT {
                return answer;
            }
        }
    }

    async fn try_answer(&self, program: Program) -> Result<()> {
        if let Program::NameServer | Program::Gdnsd | Program::Knot = program {
            return resolver::ask(self, Site::Diverted).await.map(drop);
        }
        Visitor::connect(self, Protocol::Plain).await?.fetch(Object::cacheable(1, 0)).await
    }

    pub(crate) fn threads(&self) -> u64 {
        self.environment.program.threads()
    }

    pub(crate) fn web_address(&self, protocol: Protocol) -> SocketAddr {
        let port = if protocol == Protocol::Plain { HTTP_PORT } else { HTTPS_PORT };
        (self.neighbour(1), port).into()
    }

    pub(crate) fn dns_address(&self) -> SocketAddr {
        (self.neighbour(1), DNS_PORT).into()
    }

    /// Returns an address in the server's network. Host 1 is the server itself.
    pub(crate) fn neighbour(&self, host: u8) -> IpAddr {
        let [x, y] = self.environment.network;
        [127, x, y, host].into()
    }

    /// A file that is removed with the server.
    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.environment.file(name)
    }

    /// Returns `what` and the end of the server's log, as the context for an error.
    pub(crate) fn failure_context(&self, what: &str) -> String {
        let log = fs::read_to_string(self.file("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(10)..].join("\n");
        format!("{what}, where the server's log ends:\n{tail}")
    }
}
