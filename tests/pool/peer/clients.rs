//! Real programs behind the peers: `curl` and `apt-get`.

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use super::{CHUNK, Group};
use crate::kit::{Authority, HTTP_PORT, Reply, TlsFront, noise, require_programs};

const PACKAGES: [&str; 3] = ["levee", "sluice", "weir"];

#[track_caller]
fn run(command: &mut Command, folder: &Path) -> Vec<u8> {
    let ran =
        command.env_remove("no_proxy").env_remove("NO_PROXY").current_dir(folder).output().unwrap();
    assert!(ran.status.success(), "{command:?}: {}", String::from_utf8_lossy(&ran.stderr));
    ran.stdout
}

#[test]
fn curl_shares_plain_http_and_has_https_tunnelled_untouched() {
    if !require_programs(&["curl"]) {
        return;
    }
    let (group, body, authority) = (Group::of(2), noise(1, 3 * CHUNK), Authority::new());
    let front = TlsFront::start(group.site(), &authority, "secure.test");
    authority.write(&group.pool, "ca.pem");
    ["/plain", "/secure"].iter().for_each(|path| group.site().on(path, Reply::fresh(body.clone())));
    for peer in 0..2 {
        for url in [group.url("/plain"), "https://secure.test/secure".into()] {
            let mut curl = Command::new("curl");
            curl.args([
                "-q",
                "-fsS",
                "--cacert",
                "ca.pem",
                "-x",
                &group.address(peer, HTTP_PORT).to_string(),
                &url,
            ]);
            curl.args([
                "--connect-to",
                &format!("secure.test:443:{}", &front.url["https://".len()..]),
            ]);
            assert!(run(&mut curl, &group.pool.path("")) == body);
        }
    }
    assert_eq!(["/plain", "/secure"].map(|path| group.site().count(path)), [1, 2]);
}

/// Builds the packages and their index, and has the site serve them as a plain web server would.
fn serve_repository(group: &Group) {
    let folder = group.pool.path("repository");
    for (n, name) in (1..).zip(PACKAGES) {
        let control = format!(
            "Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: {name}\n"
        );
        fs::create_dir_all(folder.join(name).join("DEBIAN")).unwrap();
        fs::write(folder.join(name).join("DEBIAN/control"), control).unwrap();
        fs::write(folder.join(name).join(name), noise(n, usize::from(n) * CHUNK)).unwrap();
        run(Command::new("dpkg-deb").args(["-Znone", "--nocheck", "--build", name]), &folder);
    }
    let index = run(Command::new("dpkg-scanpackages").arg("."), &folder);
    let packages = PACKAGES
        .map(|name| (format!("{name}.deb"), fs::read(folder.join(format!("{name}.deb"))).unwrap()));
    for (name, bytes) in packages.into_iter().chain([("Packages".into(), index)]) {
        group.site().on_each(&format!("/./{name}"), move |request| {
            match request.header("If-None-Match") {
                Some(_) => Reply::status(304),
                None => Reply::ok(bytes.clone()).header("ETag", "\"1\""),
            }
        });
    }
}

/// Runs `apt-get` in a root folder of its own, so that it reads none of this machine's settings.
fn install_through(group: &Group, peer: usize) {
    let root = group.pool.path(&format!("root-{peer}"));
    for folder in [
        "etc/apt/apt.conf.d",
        "etc/apt/preferences.d",
        "var/lib/apt/lists/partial",
        "var/cache/apt/archives/partial",
    ] {
        fs::create_dir_all(root.join(folder)).unwrap();
    }
    let settings = format!(
        "Dir \"{0}\"; Dir::State::status \"{0}/status\"; APT::Sandbox::User \"root\";\n\
         Acquire::http::Proxy \"http://{1}\";\n",
        root.display(),
        group.address(peer, HTTP_PORT)
    );
    fs::write(root.join("apt.conf"), settings).unwrap();
    fs::write(root.join("status"), "").unwrap();
    fs::write(
        root.join("etc/apt/sources.list"),
        format!("deb [trusted=yes] {} ./\n", group.url("/")),
    )
    .unwrap();
    for words in
        [&["update"][..], &[&["install", "--download-only", "--yes"][..], &PACKAGES].concat()]
    {
        run(Command::new("apt-get").args(words).env("APT_CONFIG", root.join("apt.conf")), &root);
    }
    for name in PACKAGES {
        let got = fs::read(root.join(format!("var/cache/apt/archives/{name}_1_all.deb"))).unwrap();
        assert!(got == fs::read(group.pool.path(&format!("repository/{name}.deb"))).unwrap());
    }
}

#[test]
fn apt_in_several_roots_gets_each_package_out_of_the_server_once() {
    if !require_programs(&["apt-get", "dpkg-scanpackages"]) {
        return;
    }
    let group = &Group::of(4);
    serve_repository(group);
    thread::scope(|scope| {
        (0..3).for_each(|peer| drop(scope.spawn(move || install_through(group, peer))))
    });
    install_through(group, 3);
    for name in PACKAGES {
        let asked = group.site().received(&format!("/./{name}.deb"));
        assert_eq!(
            asked.iter().filter(|it| it.header("If-None-Match").is_none()).count(),
            1,
            "{name}"
        );
    }
}
