//! A host that has booted a real systemd, and has the Debian package installed.

use std::fs;
use std::process::{Child, Command};

use crate::common::binary;
use crate::common::cgroup::Cgroup;
use crate::common::namespaces::Host;
use crate::common::wait::until;

pub(super) struct Machine<'a> {
    host: &'a Host,
    launcher: Child,
    /// systemd's process, as the test sees it.
    systemd: String,
}

impl<'a> Machine<'a> {
    /// The host's folder is `/srv`, and its pool file is the service's.
    pub(super) fn boot(host: &'a Host, cgroup: &Cgroup) -> Self {
        let mut make = Command::new("make");
        make.args(["-f", "deploy/debian/package.mk"]).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
        make.args([format!("BINARY={}", binary()), format!("OUT={}", host.path("").display())]);
        let made = make.output().unwrap();
        assert!(made.status.success(), "{made:?}");

        host.write("boot.sh", include_str!("boot.sh"));
        let unshare = "unshare --pid --mount --cgroup --ipc --uts --kill-child sh boot.sh";
        host.write("launch.sh", &format!("{} && exec {unshare}", cgroup.entering()));
        let mut machine =
            Self { host, launcher: host.spawn("sh launch.sh"), systemd: String::new() };
        until("systemd has booted", || {
            assert_eq!(machine.launcher.try_wait().unwrap(), None);
            // `nsenter` has started `unshare`, which has started systemd.
            machine.systemd = child_of(&child_of(&machine.launcher.id().to_string()));
            let name = fs::read_to_string(format!("/proc/{}/comm", machine.systemd));
            name.is_ok_and(|name| name == "systemd\n")
                && machine.attempt("systemctl is-active default.target").is_ok()
        });
        machine.install();
        machine.run(&format!(
            "cd /srv && install -o floodway -m 600 -t /etc/floodway floodway.yaml pool.secret site.*
             echo FLOODWAY_NODE={} >> /etc/default/floodway",
            host.name
        ));
        machine
    }

    pub(super) fn install(&self) {
        self.run("dpkg --no-triggers --install /srv/floodway_*.deb");
    }

    /// Adds settings to the unit. They apply from the service's next start.
    pub(super) fn configure(&self, settings: &str) {
        self.host.write("test.conf", &format!("[Service]\n{settings}\n"));
        self.run(
            "cp /srv/test.conf /etc/systemd/system/floodway.service.d; systemctl daemon-reload",
        );
    }

    pub(super) fn property(&self, name: &str) -> String {
        self.run(&format!("systemctl show --value -p {name} floodway")).trim().into()
    }

    pub(super) fn times_logged(&self, words: &str) -> usize {
        fs::read_to_string(self.host.path("output")).unwrap().matches(words).count()
    }

    /// Runs lines of shell, and returns their output.
    #[track_caller]
    pub(super) fn run(&self, lines: &str) -> String {
        self.attempt(lines).unwrap_or_else(|error| panic!("{lines}: {error}"))
    }

    pub(super) fn attempt(&self, lines: &str) -> Result<String, String> {
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--target", &self.systemd, "--mount", "--pid", "--net", "sh", "-ec", lines]);
        let output =
            nsenter.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
        if output.status.success() { Ok(text) } else { Err(text) }
    }
}

fn child_of(process: &str) -> String {
    let children = fs::read_to_string(format!("/proc/{process}/task/{process}/children"));
    children.unwrap_or_default().trim().into()
}

impl Drop for Machine<'_> {
    /// The machine itself ends with its host.
    fn drop(&mut self) {
        let _ = self.launcher.kill();
        let _ = self.launcher.wait();
    }
}
