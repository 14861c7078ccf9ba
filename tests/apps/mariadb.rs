//! The database of WordPress and MediaWiki.

use crate::common::namespaces::Host;
use crate::common::web_servers;

/// Starts an empty server on loopback. It has no accounts, so it needs no tables of its own.
pub(crate) fn start(host: &mut Host) {
    host.run("mkdir database");
    let folder = host.path("database").display().to_string();
    host.start(&format!(
        "mariadbd --no-defaults --user=root --datadir={folder} --tmpdir={folder} --socket=socket \
         --bind-address=127.0.0.1 --skip-grant-tables --innodb-log-file-size=8M"
    ));
    web_servers::await_port(host, 3306);
}
