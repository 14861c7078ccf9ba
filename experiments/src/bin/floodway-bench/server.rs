//! Starts a server from its template, with an address, a folder and an origin of its own.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rcgen::{CertifiedKey, KeyPair};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::machine::{Machine, command};
use crate::origin::{Object, Origin};
use crate::process::ProcessGroup;
use crate::program::Program;
use crate::resolver::{self, Site};
use crate::visitor::{Protocol, Visitor};

pub(crate) const SITE: &str = "www.example.test";
/// How long a server may take to start, or to answer.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);
/// Every server's certificate and key, which is ECDSA P-256.
pub(crate) static IDENTITY: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed([SITE.into()]).expect("the name is valid"));

const HTTP_PORT: u16 = 18_080;
const HTTPS_PORT: u16 = 18_443;
const DNS_PORT: u16 = 18_053;

/// Runs until it is dropped. The fields are in the order in which they must be dropped.
pub(crate) struct Server {
    pub(crate) processes: ProcessGroup,
    /// The rest of a name server's pool, which is not measured.
    _proxies: Vec<ProcessGroup>,
    pub(crate) origin: Origin,
    environment: Environment,
}

impl Server {
    /// Returns once it gives a right answer.
    pub(crate) async fn start(program: Program, machine: &Machine) -> Result<Self> {
        let origin = Origin::start().await?;
        let environment = Environment::new(program, origin.address)?;
        environment.write("cert.pem", &IDENTITY.cert.pem())?;
        environment.write("key.pem", &IDENTITY.signing_key.serialize_pem())?;
        environment.write("pool.secret", &format!("{:032x}", rand::random::<u128>()))?;
        for (name, template) in program.templates() {
            environment.write(name, template)?;
        }

        let (binary, arguments) = program.command_line(&machine.floodway);
        let processes = environment.spawn(machine.on_server_core(binary), arguments)?;
        let mut proxies = Vec::new();
        if program == Program::NameServer {
            for host in 2..=5 {
                let arguments = format!("run -c pool.yaml --node p{host}");
                proxies.push(environment.spawn(command(binary), &arguments)?);
            }
        }
        let server = Self { processes, _proxies: proxies, origin, environment };
        server.await_answer(program).await.with_context(|| server.failure_context("starting"))?;
        Ok(server)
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
        self.environment.folder.path().join(name)
    }

    /// Returns `what` and the end of the server's log, as the context for an error.
    pub(crate) fn failure_context(&self, what: &str) -> String {
        let log = fs::read_to_string(self.file("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(10)..].join("\n");
        format!("{what}, where the server's log ends:\n{tail}")
    }
}

/// A server's folder and network, and the values of the `${names}` in its templates.
struct Environment {
    folder: TempDir,
    /// A `127.x.y` network, chosen at random so that no other server has it.
    network: [u8; 2],
    values: Vec<(&'static str, String)>,
}

impl Environment {
    fn new(program: Program, origin: SocketAddr) -> Result<Self> {
        let parent = program.parent_folder();
        let folder = TempDir::with_prefix_in("floodway-bench.", &parent);
        let folder =
            folder.with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        fs::create_dir(folder.path().join("zones"))?;
        let network @ [x, y] = [rand::random_range(1..255), rand::random()];
        let mut values = vec![
            ("${folder}", folder.path().display().to_string()),
            ("${network}", format!("127.{x}.{y}")),
            ("${address}", format!("127.{x}.{y}.1")),
            ("${http}", HTTP_PORT.to_string()),
            ("${https}", HTTPS_PORT.to_string()),
            ("${dns}", DNS_PORT.to_string()),
            ("${origin}", origin.to_string()),
        ];
        if let Program::Proxy { cache } = program {
            values.push(("${cache}", cache.to_string()));
        }
        Ok(Self { folder, network, values })
    }

    fn fill(&self, template: &str) -> String {
        self.values.iter().fold(template.into(), |text, (name, value)| text.replace(name, value))
    }

    fn write(&self, name: &str, template: &str) -> Result<()> {
        Ok(fs::write(self.folder.path().join(name), self.fill(template))?)
    }

    fn spawn(&self, mut command: Command, arguments: &str) -> Result<ProcessGroup> {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"))?;
        command.args(arguments.split(' ').map(|argument| self.fill(argument)));
        ProcessGroup::spawn(command.current_dir(&self.folder).stdout(log.try_clone()?).stderr(log))
    }
}
