//! The Debian package, built from the binary under test and unpacked into a folder.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use crate::common::skip::require_programs;

const FLOODWAY: &str = env!("CARGO_BIN_EXE_floodway");

/// Runs a line of shell in the repository's root, and returns its output. Panics if it fails.
#[track_caller]
fn shell(line: &str) -> String {
    let output = Command::new("sh").args(["-ec", line]).output().expect("there is a shell");
    let [out, err] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert!(output.status.success(), "{line}\n{out}{err}");
    out
}

#[test]
fn the_package_holds_a_working_binary_its_unit_its_manual_and_completions() {
    if !require_programs(&["make", "dpkg-deb", "dpkg-shlibdeps", "shellcheck"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let out = folder.path().display();
    shell(&format!(
        "DPKG_DEB_COMPRESSOR_TYPE=none make -f deploy/debian/package.mk BINARY='{FLOODWAY}' OUT='{out}'
         cd '{out}'
         dpkg-deb --raw-extract floodway_{}_*.deb root
         shellcheck root/DEBIAN/postinst root/DEBIAN/prerm root/DEBIAN/postrm",
        env!("CARGO_PKG_VERSION")
    ));
    let root = folder.path().join("root");
    let read = |path: &str| fs::read_to_string(root.join(path)).expect(path);
    assert!(read("DEBIAN/control").contains("libc6 (>= "));
    assert!(read("lib/systemd/system/floodway.service").contains("\nUser=floodway\n"));
    assert_eq!(root.metadata().unwrap().permissions().mode() & 0o777, 0o755);

    let help = shell(&format!("'{out}/root/usr/bin/floodway' --help"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listed.map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = commands.filter(|&command| command != "help").collect();
    assert!(commands.contains(&"doctor"), "{help}");
    for command in &commands {
        let page = shell(&format!("zcat '{out}/root/usr/share/man/man1/floodway-{command}.1.gz'"));
        assert!(page.contains(".SH SYNOPSIS"), "{page}");
    }
    for path in ["zsh/vendor-completions/_floodway", "fish/vendor_completions.d/floodway.fish"] {
        let script = read(&format!("usr/share/{path}"));
        assert!(script.contains("resolver") && !script.contains("tethered"), "{path}");
    }
    let offered = shell(&format!(
        r#"bash -c '. "$0"; COMP_WORDS=(floodway doc); COMP_CWORD=1; _floodway floodway doc floodway; echo $COMPREPLY' \
           '{out}/root/usr/share/bash-completion/completions/floodway'"#
    ));
    assert_eq!(offered, "doctor\n");
}
