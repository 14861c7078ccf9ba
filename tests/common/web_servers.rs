//! nginx and Apache, serving from a host's folder.

use super::namespaces::Host;
use super::wait::until;

/// Starts nginx. `server` is the content of its one server block. It writes `access.log` in its
/// default format.
pub(crate) fn nginx(host: &mut Host, port: u16, server: &str) {
    nginx_under("", host, port, server);
}

/// Like [`nginx`], but started by a program such as `faketime`.
pub(crate) fn nginx_under(wrapper: &str, host: &mut Host, port: u16, server: &str) {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let settings = format!(
        "daemon off; user root; pid nginx.pid; events {{}}
         http {{ {temporary} access_log access.log; server {{ listen {port}; root .;\n{server}\n}} }}"
    );
    host.write("nginx.conf", &settings);
    host.start(&format!("{wrapper} {}", nginx_command(host)));
    await_port(host, port);
}

pub(crate) fn nginx_command(host: &Host) -> String {
    format!("nginx -e stderr -p {} -c nginx.conf", host.path("").display())
}

/// Starts Apache. `virtual_host` is the content of its one `VirtualHost`.
pub(crate) fn apache(host: &mut Host, port: u16, virtual_host: &str) {
    apache_with(&[], host, port, virtual_host);
}

/// Like [`apache`], with more modules.
pub(crate) fn apache_with(more: &[&str], host: &mut Host, port: u16, virtual_host: &str) {
    let modules = ["mpm_event", "authz_core", "authz_host", "dir", "headers", "remoteip", "status"];
    let load = |name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n");
    let modules = String::from_iter(modules.iter().chain(more).map(load));
    let folder = host.path("").display().to_string();
    let settings = format!(
        "{modules}ServerName localhost\nUser nobody\nGroup nogroup\nPidFile apache.pid\n\
         ErrorLog output\nListen {port}\nDocumentRoot {folder}\n\
         <VirtualHost *:{port}>\n{virtual_host}\n</VirtualHost>\n"
    );
    host.write("apache.conf", &settings);
    // Apache does not serve as root, so another user must be able to enter the folder.
    host.run("chmod a+x .");
    host.start(&format!("apache2 -D FOREGROUND -d {folder} -f apache.conf"));
    await_port(host, port);
}

pub(crate) fn await_port(host: &Host, port: u16) {
    let listeners = || host.run(&format!("ss -Htln sport = :{port}"));
    until(&format!("{} listens on port {port}", host.name), || !listeners().is_empty());
}
