//! The project in `files/town`, run by gunicorn behind nginx, and with HTTPS.

use std::fs;

use crate::common::skip::require;
use crate::common::{namespaces, web_servers};
use crate::guide;
use crate::site::{ORIGIN_PORT, Scheme, Site, copy_files};

/// Another Python may come first on the `PATH`, and would not find Debian's Django.
const PYTHON: &str = "DJANGO_SETTINGS_MODULE=town.settings setsid /usr/bin/python3";

#[track_caller]
pub(super) fn is_possible() -> bool {
    let has_django = fs::exists("/usr/lib/python3/dist-packages/django").unwrap();
    namespaces::is_possible(&["chromium", "curl", "gunicorn", "mount", "nginx"])
        && require(has_django, "python3-django, which .ci/run installs")
}

pub(super) fn start() -> Site {
    Site::start("django", Scheme::Https, &[], |host| {
        copy_files(host, "django");
        host.write("town/recipe.py", &guide::recipe("settings.py", host));
        host.write("town/purge.py", &guide::recipe("purge.py", host));
        host.write("recipe.conf", &guide::recipe("nginx.conf", host));
        host.run(&format!("{PYTHON} install.py"));
        // gunicorn believes X-Forwarded-Proto from loopback, which would hide a wrong recipe.
        host.start(&format!(
            "{PYTHON} -m gunicorn --workers 2 --pid application.pid --forwarded-allow-ips= \
             django.core.wsgi:get_wsgi_application()"
        ));
        web_servers::await_port(host, 8000);
        web_servers::nginx(host, ORIGIN_PORT, "include nginx-django.conf;");
    })
}
