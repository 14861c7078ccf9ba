//! The pool file, read once into types that no other module has to check again.
//!
//! - [`encoding`] turns bytes into text, and [`yaml`] turns text into values that know their lines.
//! - [`sections`] declares every key, and reads the values into a [`PoolFile`].
//! - [`validation`] has the checks that need the whole pool.
//! - [`Config`] is a `PoolFile` together with the content of the files that it names. [`queries`]
//!   has what other modules ask of it, and [`differences`] compares it with another pool file.
//!
//! To add a key, declare and read it in its section's file, and describe it in
//! `docs/reference/configuration.md`.

#[cfg(test)]
mod check;
mod differences;
mod encoding;
mod queries;
mod sections;
#[cfg(test)]
mod tests;
mod validation;
mod yaml;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use floodway_dns::zone::Catalog;
use floodway_proxies::settings::SiteSettings;

pub(crate) use self::encoding::decode;
pub(crate) use self::sections::node::{Node, role_name};
pub(crate) use self::sections::notify::{Webhook, WebhookFormat};
pub(crate) use self::sections::pool::FilesToLoad;
use self::sections::pool::{self, PoolFile, PoolKeys};
pub(crate) use self::sections::secret::{self, Secrets, shell_word};
pub(crate) use self::sections::site::Site;
pub(crate) use self::sections::site::mirror::MirrorSettings;
pub(crate) use self::sections::site::monitor::Monitor;
pub(crate) use self::sections::site::tls::PemPaths;
pub(crate) use self::sections::store::StoreSettings;
pub(crate) use self::validation::extra_warnings::ResolvedNames;
use self::validation::origin_route;
pub(crate) use self::yaml::diagnostic::choose_from;
use self::yaml::diagnostic::{Diagnostic, RenderedDiagnostic, Result};
use self::yaml::field::Field;
pub(crate) use self::yaml::quantity::{parse_duration, show_duration};
use self::yaml::tree::{self, Value};

/// A valid pool file, and what was loaded from the files that it names.
///
/// It dereferences to the [`PoolFile`], which has `nodes`, `sites` and the other keys.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pool: PoolFile,
    pub(crate) secrets: Secrets,
    /// What DNS answers from. `None` unless the zones were among the [`FilesToLoad`].
    pub(crate) catalog: Option<Arc<Catalog>>,
    /// Only of the sites whose files were among the [`FilesToLoad`].
    site_settings: Vec<SiteSettings>,
    /// Settings that are allowed, but are probably not what the operator meant.
    pub(crate) warnings: Vec<RenderedDiagnostic>,
    /// The pool file as it was read.
    pub(crate) text: Arc<str>,
}

impl Deref for Config {
    type Target = PoolFile;

    fn deref(&self) -> &PoolFile {
        &self.pool
    }
}

/// Why a pool file cannot be used: where, what is wrong, and the likely fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ConfigError(pub(crate) Box<RenderedDiagnostic>);

impl ConfigError {
    /// The message without the file and the line, for a text that the operator has not seen.
    pub(crate) fn problem_and_fix(&self) -> String {
        self.0.problem_and_fix()
    }
}

impl Config {
    pub(crate) fn load(path: &Path, files: FilesToLoad) -> Result<Self, ConfigError> {
        let fail = |text, error: Diagnostic| ConfigError(Box::new(error.render(path, text)));
        let text = encoding::read(path).map_err(|error| {
            let fix = "Name the pool file with `-c FILE`, or in FLOODWAY_CONFIG.";
            fail("", Diagnostic::in_file(format!("cannot read the pool file: {error}"), fix))
        })?;
        Self::parse(path, &text, files).map_err(|error| fail(&text, error))
    }

    fn parse(path: &Path, text: &str, files: FilesToLoad) -> Result<Self> {
        let tree = tree::parse(text)?;
        if matches!(tree, Value::Empty) {
            let fix = "A pool file needs `secret_file`, `nodes` and `sites`.";
            return Err(Diagnostic::in_file("the file is empty", fix));
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        let keys = PoolKeys::of(&Field::root(&tree, folder))?;
        let secret_file = keys.secret_file.require("pool.secret")?;

        let mut warnings = Vec::new();
        let (pool, loaded) = pool::read(&keys, files, &mut warnings)?;
        let config = Self {
            pool,
            secrets: secret::read(&secret_file, &mut warnings)?,
            catalog: loaded.catalog.map(Arc::new),
            site_settings: loaded.site_settings,
            warnings: warnings.into_iter().map(|warning| warning.render(path, text)).collect(),
            text: text.into(),
        };
        origin_route::check(&config, &keys.sites.or_empty())?;
        Ok(config)
    }
}
