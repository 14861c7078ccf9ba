//! `floodway init`: writes a pool file to start from, and the pool's secret.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Args;
use floodway_http::policy::presets;
use floodway_overlay::names::SiteName;

use super::UsageError;
use crate::config::{Config, FilesToLoad, shell_word};

const SECRET_FILE: &str = "pool.secret";

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The name that visitors use, such as www.example.org
    #[arg(long, value_name = "HOST")]
    site: SiteName,
    /// Where the site's web server listens, such as http://127.0.0.1:8080
    #[arg(long, value_name = "URL")]
    origin: String,
    /// Only watch this log of the web server, and put no shield before it
    #[arg(long, value_name = "FILE")]
    access_log: Option<String>,
    /// The site's application, whose cookies and paths are then known
    #[arg(long, ignore_case = true, value_parser = presets::ALL.map(|preset| preset.name))]
    app: Option<String>,
    /// Keep the whole public site in the pool, so that it stays readable without its server
    #[arg(long)]
    mirror: bool,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let secret_path = path.with_file_name(SECRET_FILE);
    for taken in [path, &secret_path] {
        ensure!(
            taken.symlink_metadata().is_err(),
            "{} exists already, and nothing was changed. For another pool, use another folder.",
            taken.display()
        );
    }
    let (text, secret) = (pool_file(options)?, new_secret());
    validate(&text, &secret)?;
    create(&secret_path, &secret, 0o600)?;
    create(path, &text, 0o644).inspect_err(|_| drop(fs::remove_file(&secret_path)))?;

    let (file, secret) = (path.display(), secret_path.display());
    let flag = match path.to_string_lossy() {
        name if name == "floodway.yaml" => String::new(),
        name => format!(" -c {}", shell_word(&name)),
    };
    let offer = if options.mirror {
        ""
    } else {
        "\nTo keep the whole site readable when its server is gone, turn on `mirror` in that file.\n"
    };
    Ok(write!(
        io::stdout(),
        "\
Wrote {file} and {secret}. Next:

  1. Put your machines' names, addresses and uplinks in {file}, and run `floodway check{flag}`.
  2. Copy both files to each machine, and there run `floodway run{flag} --node NAME`.
  3. Paste what `floodway delegation{flag}` prints into the parent zone.
  4. Run `floodway doctor{flag}`.
{offer}"
    )?)
}

fn pool_file(options: &Options) -> Result<String> {
    let (site, origin) = (yaml_text(options.site.as_str()), yaml_text(options.origin.trim()));
    let monitor = match &options.access_log {
        Some(log) => format!(
            "# home follows the web server's log, and the proxies fetch from the origin themselves.\n    \
             monitor: {{node: home, access_log: {}}}",
            yaml_text(&std::path::absolute(log)?.to_string_lossy())
        ),
        None => "# home is a shield: it takes the public ports, and only it fetches from the origin.\n    \
                 monitor: {node: home}"
            .into(),
    };
    let app = match &options.app {
        Some(app) => format!("app: {}", app.to_ascii_lowercase()),
        None => "# If it runs WordPress, MediaWiki or Django, say so: then far more of it is cached.\n    \
                 # app: wordpress"
            .into(),
    };
    let mirror = if options.mirror { "mirror: true" } else { "# mirror: true" };
    Ok(format!(
        "\
# A Floodway pool. Every node runs from a copy of this file and of the secret.
secret_file: {SECRET_FILE}

# These three are examples. Give your machines' names and public addresses.
nodes:
  # Beside the web server. It decides when visitors go to the proxies.
  home:   {{address: 192.0.2.10,   roles: [monitor]}}
  # Spare machines. Set each uplink a little under the speed of its link.
  lisbon: {{address: 198.51.100.7, roles: [dns, proxy], uplink: 90Mbit/s}}
  quito:  {{address: 203.0.113.9,  roles: [dns, proxy], uplink: 90Mbit/s}}

sites:
  {site}:
    origin: {origin}
    {app}
    {monitor}
    # Requests a second above which it diverts. Keep this well under what the site can carry.
    trigger: {{rate: 100}}
    # With this, the proxies keep every public page, and serve it for as long as the origin is away.
    {mirror}
    # If visitors use HTTPS, the pool needs a certificate too: the site's present one,
    # tls: {{cert: fullchain.pem, key: privkey.pem, redirect: true}}
    # or, once the site is delegated, one that the pool orders from Let's Encrypt and renews.
    # tls: {{acme: {{email: admin@example.org}}, redirect: true}}
"
    ))
}

/// Quotes `text` unless YAML is sure to read it unchanged. A JSON string is valid YAML.
fn yaml_text(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text.contains(['.', '/'])
        && text.chars().all(|c| c.is_ascii_alphanumeric() || ":/._-".contains(c))
        && !text.ends_with(':');
    if is_plain { text.into() } else { serde_json::Value::from(text).to_string() }
}

/// 256 bits from a generator that the system seeds. They are hex digits, so that they survive
/// copying and pasting.
fn new_secret() -> String {
    format!("{:032x}{:032x}\n", rand::random::<u128>(), rand::random::<u128>())
}

/// Loads a draft in a temporary folder, so that `init` writes nothing that `check` would refuse.
fn validate(text: &str, secret: &str) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let draft = folder.path().join("draft.yaml");
    create(&folder.path().join(SECRET_FILE), secret, 0o600)?;
    create(&draft, text, 0o600)?;
    Config::load(&draft, FilesToLoad::Everything)
        .map_err(|error| UsageError(error.problem_and_fix()))?;
    Ok(())
}

/// Creates the file atomically, even if the process is killed. Fails if the file exists by then.
fn create(path: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || {
        let folder = std::path::absolute(path)?.with_file_name("");
        let mut draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(&folder)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(path)?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
