//! PHP-FPM with Debian's `php.ini`, and the web servers in front of it.

use std::fs;

use crate::common::namespaces::{self, Host};
use crate::common::skip::require;
use crate::common::web_servers;
use crate::site::{ORIGIN_PORT, copy_files};

#[derive(Clone, Copy)]
pub(crate) enum WebServer {
    Nginx,
    Apache,
}

/// Returns whether `programs`, PHP-FPM and the application in `root` are installed. If not, skips
/// the test.
#[track_caller]
pub(crate) fn is_possible(root: &str, programs: &[&str]) -> bool {
    namespaces::is_possible(&[&["chromium", "curl", "mount", "nginx", "php"], programs].concat())
        && require(fpm().is_some(), "php-fpm, which .ci/run installs")
        && require(fs::exists(root).unwrap(), &format!("{root}, which .ci/run installs"))
}

/// The program has PHP's version in its name.
fn fpm() -> Option<String> {
    let programs = fs::read_dir("/usr/sbin").ok()?.flatten();
    let names = programs.filter_map(|program| program.file_name().into_string().ok());
    names.filter(|name| name.starts_with("php-fpm")).max()
}

/// Serves the application in `root`. Its settings find the host's folder in `$SITE_FOLDER`.
pub(crate) fn serve(host: &mut Host, server: WebServer, root: &str) {
    copy_files(host, "php");
    let (folder, fpm) = (host.path("").display().to_string(), fpm().unwrap());
    let options = format!("--allow-to-run-as-root --prefix {folder} --fpm-config php-fpm.conf");
    host.start(&format!("{} setsid {fpm} --nodaemonize {options}", environment(host)));
    web_servers::await_port(host, 9000);
    match server {
        WebServer::Nginx => {
            host.run("ln -s /etc/nginx/snippets /etc/nginx/fastcgi.conf .");
            let server = format!("set $application {root}; include nginx-php.conf;");
            web_servers::nginx(host, ORIGIN_PORT, &server);
        }
        WebServer::Apache => {
            host.run("ln -s /etc/mime.types .");
            let modules = ["deflate", "filter", "mime", "proxy", "proxy_fcgi"];
            let virtual_host = format!("DocumentRoot {root}\nInclude apache-php.conf");
            web_servers::apache_with(&modules, host, ORIGIN_PORT, &virtual_host);
        }
    }
}

/// Runs a script with its arguments, and with the same `$SITE_FOLDER`.
#[track_caller]
pub(crate) fn run(host: &Host, script: &str) {
    let status = host.logged(&format!("{} php {script}", environment(host))).status().unwrap();
    assert!(status.success(), "{script}");
}

fn environment(host: &Host) -> String {
    format!("SITE_FOLDER={0} TMPDIR={0}", host.path("").display())
}
