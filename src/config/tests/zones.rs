//! The `zones` key, and the files that it names.

use super::{Folder, plus, with};
use crate::config::{Config, FilesToLoad};

const ZONE: &str = "$ORIGIN example.org.\n@ 1h SOA ns admin 42 1 1 1 1\n";

fn zone_warnings(folder: &Folder, config: &Config) -> Vec<String> {
    let warnings = config.warnings.iter().map(|warning| folder.shorten(warning));
    warnings.filter(|warning| warning.contains("zone")).collect()
}

#[test]
fn a_zone_and_what_it_includes_load_as_windows_saves_them() {
    let folder = Folder::new();
    let saved = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let main = saved("$ORIGIN example.org.\n$INCLUDE soa.txt\n");
    folder.write("a.zone", main.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    folder.write("soa.txt", saved("@ 1h SOA ns admin (\n42 ; série\n1 1 1 1 )"));
    let files = folder.load(plus("zones: a.zone")).catalog.unwrap().files();
    assert_eq!(Vec::from_iter(files), [("example.org".to_owned(), 42)]);
}

#[test]
fn a_mistake_is_quoted_from_the_file_that_has_it() {
    let folder = Folder::new();
    folder.write("a.zone", format!("{ZONE}$INCLUDE mail.txt"));
    folder.write("mail.txt", "; mail\r\n@  MX  mail\r\n");
    let message = "\
mail.txt:2: expected a number up to 65535, but found `mail`
     2 | @  MX  mail
       |        ^
  Write it as in `MX 10 mail.example.org.`.";
    assert_eq!(folder.error(plus("zones: [a.zone]")), message);
}

#[test]
fn only_a_machine_that_answers_opens_the_files() {
    let (folder, pool) = (Folder::new(), plus("zones: [lost.zone]"));
    let [home, kyoto] = ["home", "kyoto"].map(|name| name.parse().unwrap());
    for files in [FilesToLoad::SecretOnly, FilesToLoad::Node(&home)] {
        assert!(folder.load_for(files, &pool).unwrap().catalog.is_none());
    }
    for files in [FilesToLoad::Everything, FilesToLoad::Zones, FilesToLoad::Node(&kyoto)] {
        let message = folder.load_for(files, &pool).unwrap_err();
        assert!(message.starts_with("floodway.yaml:11: zones: cannot read lost.zone"), "{message}");
    }
}

#[test]
fn a_name_that_a_node_has_under_an_alias_is_blamed_on_its_site() {
    let message = Folder::new().error(plus("    aliases: [example.org, home.example.org]"));
    let start = "floodway.yaml:8: sites.www.example.org: `home.example.org` is also the name of a";
    assert!(message.starts_with(start), "{message}");
}

#[test]
fn warnings_are_bounded_and_a_zone_that_nobody_serves_gets_one() {
    let folder = Folder::new();
    let lines: String = (0..50).map(|n| format!("m{n} MX 1 www\n")).collect();
    folder.write("a.zone", format!("{ZONE}{lines}"));
    let warnings = zone_warnings(&folder, &folder.load(plus("zones: a.zone")));
    assert_eq!(warnings.len(), 21);
    assert!(warnings[20].contains("go on for 30 more"), "{}", warnings[20]);

    let config = folder.load(with("dns, ", "") + "zones: a.zone");
    let [warning] = &zone_warnings(&folder, &config)[..] else { panic!("{:?}", config.warnings) };
    assert!(warning.starts_with("floodway.yaml:11: zones: no node serves this"), "{warning}");
}

#[test]
fn the_manuals_zone_file_loads_without_warnings() {
    let folder = Folder::new();
    let mut blocks = include_str!("../../../docs/reference/zone-files.md").split("```");
    folder.write("a.zone", blocks.find_map(|block| block.strip_prefix("dns-zone\n")).unwrap());
    let config = folder.load(plus("    aliases: [example.org]\nzones: a.zone"));
    assert_eq!(zone_warnings(&folder, &config), [""; 0]);
}
