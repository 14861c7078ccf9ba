//! `floodway status`: shows which nodes are up and which sites are diverted.

use std::io::{self, Write};
use std::path::Path;

use futures_util::StreamExt;

use crate::config::{Config, FilesToLoad};
use crate::control::Operator;
use crate::status::{Accounts, Summary, accounts};

pub(crate) fn run(path: &Path, json: bool) -> anyhow::Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let (status, accounts) = Operator::run(&config, async |operator| {
        let status = operator.status().await?;
        let sites = accounts::busiest(&status);
        let accounts: Accounts = accounts::ask(operator, status.up(), &sites).collect().await;
        Ok((status, accounts))
    })?;
    let summary = Summary::of(&config, &status, &accounts);
    let text = if json { summary.to_json() } else { summary.to_string() };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
