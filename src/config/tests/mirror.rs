//! A site's `mirror`.

use std::time::Duration;

use super::{Folder, plus};
use crate::config::MirrorSettings;

fn read(value: &str) -> Option<MirrorSettings> {
    let pool = plus(&format!("    aliases: [example.org]\n    mirror: {value}"));
    Folder::new().load(pool).sites["www.example.org"].mirror.clone()
}

#[test]
fn it_is_a_switch_or_a_map() {
    let default = MirrorSettings { every: Duration::from_hours(1), limit: 2 << 30, sitemap: None };
    assert_eq!(["false", "true", "{}"].map(read), [None, Some(default.clone()), Some(default)]);
    let mirror = read("{every: 1d, limit: 50MiB}").unwrap();
    assert_eq!((mirror.every, mirror.limit), (Duration::from_hours(24), 50 << 20));
}

#[test]
fn a_sitemap_is_a_path_or_a_url_under_any_of_the_sites_names() {
    for (written, wanted) in [
        ("/maps/all.xml", "https://www.example.org/maps/all.xml"),
        ("'http://Example.org/?sitemap=1'", "http://example.org/?sitemap=1"),
    ] {
        let mirror = read(&format!("{{sitemap: {written}}}")).unwrap();
        assert_eq!(mirror.sitemap.unwrap().as_str(), wanted);
    }
}

#[test]
fn a_mistake_names_its_cause() {
    let folder = Folder::new();
    for (value, wanted) in [
        ("hourly", "`true`, `false` or `{every: 1h}`"),
        ("{evry: 1h}", "Did you mean `every`?"),
        ("{limit: 10KiB}", "out of range"),
        ("{sitemap: sitemap.xml}", "`https://www.example.org/sitemap.xml`"),
        ("{sitemap: 'https://cdn.test/a.xml'}", "cdn.test is not a name of this site"),
        ("{sitemap: //cdn.test/a.xml}", "cdn.test is not a name of this site"),
    ] {
        let message = folder.error(plus(&format!("    mirror: {value}")));
        assert!(message.contains(wanted), "{message}");
    }
}

#[test]
fn one_disk_is_warned_of_and_none_is_refused() {
    let (folder, pool) = (Folder::new(), plus("    mirror: true"));
    let is_warned = |pool: &str| {
        folder
            .load(pool)
            .warnings
            .iter()
            .any(|it| it.to_string().contains("fewer than two proxies"))
    };
    let with_second =
        pool.replace("sites:", "  quito: {address: 203.0.113.9, roles: [proxy]}\nsites:");
    assert_eq!([is_warned(&pool), is_warned(&with_second)], [true, false]);

    let diskless = pool.replace("[monitor]", "[monitor], disk: 0");
    let message = folder.error(diskless.replace("[dns, proxy]", "[dns, proxy]\n    disk: 0"));
    assert!(message.contains("no node that serves this site has a disk"), "{message}");
}
