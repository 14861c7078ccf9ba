//! Debian's WordPress, with MariaDB.

use crate::common::namespaces::Host;
use crate::php::{self, WebServer};
use crate::site::{Scheme, Site, copy_files};
use crate::{guide, mariadb};

const ROOT: &str = "/usr/share/wordpress";

#[track_caller]
pub(super) fn is_possible() -> bool {
    php::is_possible(ROOT, &["apache2", "mariadbd"])
}

pub(super) fn start(server: WebServer, scheme: Scheme, keys: &[&str]) -> Site {
    Site::start("wordpress", scheme, keys, |host| install(host, server, scheme))
}

/// With archives of many pages, uploads and a menu, all written before the pool starts.
pub(super) fn start_town(keys: &[&str]) -> Site {
    Site::start("wordpress", Scheme::Https, keys, |host| {
        install(host, WebServer::Nginx, Scheme::Https);
        php::run(host, "town.php");
    })
}

fn install(host: &mut Host, server: WebServer, scheme: Scheme) {
    mariadb::start(host);
    copy_files(host, "wordpress");
    host.write("recipe.php", &format!("<?php\n{}", guide::recipe("wp-config.php", host)));
    host.run("mkdir -p wp-content/mu-plugins");
    host.run(&format!("cp -r {ROOT}/wp-content/themes wp-content"));
    for name in ["wp-config.php", "wp-content"] {
        host.run(&format!("mount --no-mtab --bind {name} {ROOT}/{name}"));
    }
    php::run(host, &format!("install.php {}", scheme.url("")));
    php::serve(host, server, ROOT);
}

/// Turns on one of the plugins in `files/plugins`.
pub(super) fn add_plugin(site: &Site, name: &str) {
    site.home.run(&format!("mv plugins/{name}.php wp-content/mu-plugins"));
}
