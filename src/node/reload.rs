//! SIGHUP: takes up the pool file as it is now, wholly or not at all.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use floodway_overlay::names::NodeId;
use prometheus::{IntGauge, Registry, register_int_gauge_with_registry};
use tracing::{error, info, warn};

use super::acme::is_worse;
use super::running::Running;
use crate::config::{Config, FilesToLoad};
use crate::link::{Dialer, Identity};
use crate::process::logging::brief;

pub(super) struct Reloader {
    path: PathBuf,
    failed: IntGauge,
}

impl Reloader {
    pub(super) fn new(path: &Path, registry: &Registry) -> Result<Self> {
        let about = "1 while the last reload was refused, so that the node runs from an older file";
        let failed = register_int_gauge_with_registry!("floodway_reload_failed", about, registry)?;
        Ok(Self { path: path.into(), failed })
    }

    /// A refusal is only logged. An error means that the node has lost its background tasks.
    pub(super) async fn reload(&self, node: &mut Running) -> Result<()> {
        let applied = self.apply(node).await;
        self.failed.set(applied.is_err().into());
        node.history.has_refused_reload.store(applied.is_err(), Relaxed);
        if let Err(why) = applied {
            error!(
                event = "reload_refused",
                "not reloaded, and nothing has changed: {}",
                brief(&why)
            );
            return Ok(());
        }
        node.config_tasks.restart().await?;
        info!(event = "reloaded", "reloaded {}", self.path.display());
        Ok(())
    }

    /// This blocks, but only the thread that waits for signals.
    async fn apply(&self, node: &mut Running) -> Result<()> {
        let name = &node.pool.me().clone();
        let mut config = Config::load(&self.path, FilesToLoad::Node(name))?;
        let fixed = changes_that_need_a_restart(name, &node.pool.config(), &config);
        ensure!(fixed.is_empty(), "it takes a restart to change {}", fixed.join(" and "));
        let dialer = Dialer::for_pool(&config, &Identity::Node(name.clone()))?;
        if let Some(http) = &mut node.http {
            config.withhold_certificates(|offer, site| is_worse(offer, site, &http.proxy.sites));
            http.reconfigure(&config, &config.nodes[name], &mut node.ports)?;
        }

        // Nothing can fail from here on.
        config.warnings.iter().for_each(|warning| warn!("{warning:#}"));
        let catalog = config.catalog.clone();
        node.dialer.follow(&dialer);
        if let Some(http) =
            node.http.as_ref().filter(|_| config.secrets != node.pool.config().secrets)
        {
            // Whoever is at their other end may have proved only a secret that is now withdrawn.
            http.proxy.upstream.reconnect_to_nodes();
        }
        node.pool.ask(|driver, now| driver.reconfigure(now, Arc::new(config))).await;
        let config = node.pool.config();
        node.history.keep_only(|site| config.sites.contains_key(site));
        if let Some((name_server, catalog)) = node.name_server.as_ref().zip(catalog) {
            name_server.serve(catalog);
        }
        Ok(())
    }
}

/// The changes that a running node cannot make.
fn changes_that_need_a_restart(name: &NodeId, old: &Config, new: &Config) -> Vec<String> {
    let (before, after) = (&old.nodes[name], &new.nodes[name]);
    let [served, serves] = [old, new].map(|config| config.proxy_settings(name));
    let has_disk = [&served, &serves].map(|http| http.as_ref().map(|http| http.disk.is_some()));
    let own = |key| format!("`nodes.{name}.{key}`");
    let is_moved = before.addresses != after.addresses;
    let has_new_roles = before.roles != after.roles;
    let changes = [
        (old.ports != new.ports, "`ports`".into()),
        (before.folder != after.folder, "`state_dir`".into()),
        (is_moved, own("address")),
        (!is_moved && before.listen != after.listen, own("listen")),
        (!is_moved && before.admin != after.admin, own("admin")),
        (before.threads != after.threads, own("threads")),
        (matches!(has_disk, [Some(had), Some(has)] if had != has), own("disk") + " to or from 0"),
        (has_new_roles, own("roles")),
        (
            !has_new_roles && served.is_some() != serves.is_some(),
            "whether this node serves HTTP".into(),
        ),
    ];
    changes.into_iter().filter_map(|(differs, what)| differs.then_some(what)).collect()
}
