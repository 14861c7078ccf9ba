//! The `tls.acme` key.

use super::{Folder, plus};
use crate::config::FilesToLoad;

fn acme(keys: &str) -> String {
    plus(&format!("    aliases: [Example.org]\n    tls: {{acme: {{{keys}}}}}"))
}

#[test]
fn the_order_is_for_the_site_its_aliases_and_its_wildcard_from_lets_encrypt() {
    let roster = Folder::new().load(acme("email: o'hara+tls@example.org")).roster();
    let spec = &roster.acme["www.example.org"];
    assert_eq!(
        Vec::from_iter(&spec.names),
        ["*.www.example.org", "example.org", "www.example.org"]
    );
    assert_eq!(spec.directory, "https://acme-v02.api.letsencrypt.org/directory");
    assert_eq!(spec.email.as_deref(), Some("o'hara+tls@example.org"));
    assert!(roster.secure.contains("www.example.org"));
}

#[test]
fn a_site_of_a_single_label_has_no_wildcard() {
    let roster = Folder::new().load(acme("").replace("www.example.org", "intranet")).roster();
    assert_eq!(Vec::from_iter(&roster.acme["intranet"].names), ["example.org", "intranet"]);
}

#[test]
fn only_a_dns_node_needs_the_ca_file() {
    let load = |node: &str| {
        Folder::new().load_for(FilesToLoad::Node(&node.parse().unwrap()), acme("ca_file: lost.pem"))
    };
    assert!(load("home").is_ok());
    assert!(load("kyoto").unwrap_err().contains("cannot read lost.pem"));
}

#[test]
fn what_no_authority_could_serve_is_refused_at_its_line() {
    let many = Vec::from_iter((0..99).map(|n| format!("n{n}.example.org"))).join(", ");
    for (pool, problem) in [
        (acme("").replace("[dns, proxy]", "[proxy]"), "has no DNS node"),
        (acme("").replace("{acme", "{key: key.pem, acme"), "orders this site's certificate itself"),
        (acme("").replace("Example.org", &many), "room for 98 aliases"),
        (acme("").replace("{}", "true"), "but found `true`"),
        (acme("email: admin"), "expected an email address"),
        (acme("email: 'mailto:admin@example.org'"), "expected an email address"),
        (acme("email: 'a@example.org, b@example.org'"), "expected an email address"),
        (acme("directory: 'http://ca.example.org/dir'"), "expected an https URL"),
        (acme("directory: letsencrypt"), "expected an https URL"),
        (acme("ca_file: key.pem"), "no certificate"),
    ] {
        let message = Folder::new().error(pool);
        assert!(
            message.starts_with("floodway.yaml:12: ") && message.contains(problem),
            "{message}"
        );
    }
}
