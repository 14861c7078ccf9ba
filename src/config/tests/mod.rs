//! Whole pool files, read from a folder as an operator would lay it out.

mod acme;
mod caching;
mod differences;
mod manual;
mod messages;
mod mirror;
mod notify;
mod origin_routes;
mod regions;
mod values;
mod waiting_room;
mod zones;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Config, FilesToLoad};

const COUNTRIES: &[u8] = include_bytes!("../../../dns/src/tests/countries.mmdb");
const SECRET: &str = "a secret of thirty-two bytes, ok";

/// Ten lines, to which a test adds keys of the site or makes a change.
const POOL: &str = "\
secret_file: pool.secret
nodes:
  home: {address: 192.0.2.10, roles: [monitor]}
  kyoto:
    address: 198.51.100.7
    roles: [dns, proxy]
sites:
  www.example.org:
    origin: http://127.0.0.1:8080
    monitor: {node: home}
";

/// [`POOL`] with more lines, from line 11.
fn plus(lines: &str) -> String {
    format!("{POOL}{lines}\n")
}

/// [`POOL`] with one change.
fn with(old: &str, new: &str) -> String {
    assert!(POOL.contains(old), "{old}");
    POOL.replacen(old, new, 1)
}

impl Config {
    /// For other modules' tests: a pool file of these lines and a secret.
    pub(crate) fn example(lines: &str) -> Self {
        Folder::new().load(format!("secret_file: pool.secret\n{lines}"))
    }
}

/// A folder with `pool.secret`, `cert.pem` and its `key.pem`, and `other-key.pem`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        let names = ["www.example.org", "example.org"].map(String::from);
        let issued = rcgen::generate_simple_self_signed(names).unwrap();
        folder.write("pool.secret", SECRET);
        folder.write("cert.pem", issued.cert.pem());
        folder.write("key.pem", issued.signing_key.serialize_pem());
        folder.write("other-key.pem", rcgen::KeyPair::generate().unwrap().serialize_pem());
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
        fs::set_permissions(self.path(name), Permissions::from_mode(0o600)).unwrap();
    }

    fn load_for(&self, files: FilesToLoad, pool: impl AsRef<[u8]>) -> Result<Config, String> {
        self.write("floodway.yaml", pool);
        Config::load(&self.path("floodway.yaml"), files).map_err(|error| self.shorten(&error))
    }

    fn load(&self, pool: impl AsRef<[u8]>) -> Config {
        self.load_for(FilesToLoad::Everything, pool).unwrap_or_else(|message| panic!("{message}"))
    }

    fn error(&self, pool: impl AsRef<[u8]>) -> String {
        let text = String::from_utf8_lossy(pool.as_ref()).into_owned();
        self.load_for(FilesToLoad::Everything, pool)
            .err()
            .unwrap_or_else(|| panic!("accepted:\n{text}"))
    }

    /// Removes the folder's path from a message.
    fn shorten(&self, message: &impl ToString) -> String {
        message.to_string().replace(self.path("").to_str().unwrap(), "")
    }
}
