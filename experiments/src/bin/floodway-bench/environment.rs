//! A server's folder and network, and the values of the `${names}` in its templates.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use rcgen::{CertifiedKey, KeyPair};
use tempfile::TempDir;

use crate::origin::Object;
use crate::page::Page;
use crate::process::ProcessGroup;
use crate::program::Program;

pub(crate) const SITE: &str = "www.example.test";
pub(crate) const HTTP_PORT: u16 = 18_080;
pub(crate) const HTTPS_PORT: u16 = 18_443;
pub(crate) const DNS_PORT: u16 = 18_053;

/// Every server's certificate and key, which is ECDSA P-256.
pub(crate) static IDENTITY: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed([SITE.into()]).expect("the name is valid"));
/// The pool's secret, and the other servers' ticket key. Its 64 digits are also valid Base64.
static SECRET: LazyLock<String> =
    LazyLock::new(|| format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()));

pub(crate) struct Environment {
    pub(crate) program: Program,
    pub(crate) network: [u8; 2],
    folder: TempDir,
    values: Vec<(&'static str, String)>,
}

/// A `127.x.y` network, chosen at random so that no other server has it.
pub(crate) fn random_network() -> [u8; 2] {
    [rand::random_range(1..255), rand::random()]
}

impl Environment {
    /// Writes all that `program` needs to run at `host` of the network. Host 1 is measured.
    pub(crate) fn new(
        program: Program,
        origin: SocketAddr,
        network: [u8; 2],
        host: u8,
    ) -> Result<Self> {
        let parent = program.parent_folder();
        let folder = TempDir::with_prefix_in("floodway-bench.", &parent);
        let folder =
            folder.with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        let [x, y] = network;
        let cache = if let Program::Proxy { cache } = program { cache } else { 64 << 20 };
        let values = vec![
            ("${folder}", folder.path().display().to_string()),
            ("${network}", format!("127.{x}.{y}")),
            ("${address}", format!("127.{x}.{y}.{host}")),
            ("${node}", if host == 1 { "measured" } else { "twin" }.into()),
            ("${threads}", program.threads().to_string()),
            ("${cache}", cache.to_string()),
            ("${http}", HTTP_PORT.to_string()),
            ("${https}", HTTPS_PORT.to_string()),
            ("${dns}", DNS_PORT.to_string()),
            ("${origin}", origin.to_string()),
        ];
        let environment = Self { program, network, folder, values };
        environment.write_keys()?;
        for (name, template) in program.templates() {
            environment.write(name, environment.fill(template))?;
        }
        if program == Program::Caddy {
            environment.write_site()?;
        }
        Ok(environment)
    }

    fn write_keys(&self) -> Result<()> {
        let (certificate, key) = (IDENTITY.cert.pem(), IDENTITY.signing_key.serialize_pem());
        self.write("cert.pem", &certificate)?;
        self.write("key.pem", &key)?;
        self.write("both.pem", certificate + &key)?;
        self.write("pool.secret", &*SECRET)?;
        self.write("ticket.key", &SECRET[..48])?;
        self.write("ticket.keys", format!("{}\n", *SECRET).repeat(3))
    }

    fn write_site(&self) -> Result<()> {
        let objects = [1, 1000, 100_000].map(|bytes| Object::cacheable(bytes, 0).into());
        for file in objects.iter().chain(Page::TenObjects.files()?).chain(Page::Real.files()?) {
            self.write(&format!("site{}", file.path), &file.plain)?;
            if let Some(gzip) = &file.gzip {
                self.write(&format!("site{}.gz", file.path), gzip)?;
            }
        }
        Ok(())
    }

    /// A file that is removed with the environment.
    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn fill(&self, template: &str) -> String {
        self.values.iter().fold(template.into(), |text, (name, value)| text.replace(name, value))
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        let path = self.file(name);
        fs::create_dir_all(path.with_file_name(""))?;
        Ok(fs::write(path, contents)?)
    }

    pub(crate) fn spawn(&self, mut command: Command, arguments: &str) -> Result<ProcessGroup> {
        let log = File::options().create(true).append(true).open(self.file("log"))?;
        command.args(arguments.split(' ').map(|argument| self.fill(argument)));
        // Caddy would write in the user's own folders.
        command.envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, self.folder.path())));
        ProcessGroup::spawn(command.current_dir(&self.folder).stdout(log.try_clone()?).stderr(log))
    }
}
