//! Debian's MediaWiki, with MariaDB, behind nginx and with HTTPS.

use crate::php::{self, WebServer};
use crate::site::{Scheme, Site, copy_files};
use crate::{guide, mariadb};

const ROOT: &str = "/usr/share/mediawiki";

#[track_caller]
pub(super) fn is_possible() -> bool {
    php::is_possible(ROOT, &["mariadbd"])
}

/// `recipes` are the titles of the guide's code blocks that the wiki's settings get.
pub(super) fn start(recipes: &[&str]) -> Site {
    start_with(recipes, &[])
}

/// `keys` are added to the guide's pool file.
pub(super) fn start_with(recipes: &[&str], keys: &[&str]) -> Site {
    Site::start("mediawiki", Scheme::Https, keys, |host| {
        mariadb::start(host);
        host.run("mkdir etc images installed");
        // The package's links lead to these two folders.
        host.run("mount --no-mtab --bind etc /etc/mediawiki");
        host.run("mount --no-mtab --bind images /var/lib/mediawiki/images");
        let (server, folder) = (Scheme::Https.url(""), host.path("installed"));
        let folder = folder.display();
        let installer = format!(
            "{ROOT}/maintenance/install.php --dbserver 127.0.0.1 --dbuser root --confpath {folder} \
             --server {server} --scriptpath= --skins Vector --pass river-in-flood Townwiki Editor"
        );
        php::run(host, &installer);

        copy_files(host, "mediawiki");
        host.run("mv LocalSettings.php etc");
        host.write("recipe.php", "<?php\n");
        for title in ["Flood", "Consent"] {
            host.write(title, "The bridge is open.");
        }
        php::run(host, &format!("{ROOT}/maintenance/importTextFiles.php Flood Consent"));
        php::run(host, &format!("{ROOT}/maintenance/runJobs.php"));
        let recipes = String::from_iter(recipes.iter().map(|title| guide::recipe(title, host)));
        host.write("recipe.php", &format!("<?php\n{recipes}"));
        php::serve(host, WebServer::Nginx, ROOT);
    })
}
