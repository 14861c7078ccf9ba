//! The manual says what the code does.

use super::{COUNTRIES, Folder, plus};
use crate::config::{ResolvedNames, sections};

const MANUAL: &str = include_str!("../../../docs/reference/configuration.md");

fn blocks(language: &str) -> Vec<&'static str> {
    let fenced = MANUAL.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn every_example_is_a_pool_file_without_warnings() {
    let (folder, examples) = (Folder::new(), blocks("yaml"));
    folder.write("origin-ca.pem", std::fs::read(folder.path("cert.pem")).unwrap());
    folder.write("example.org.zone", "example.org. SOA ns admin 1 2h 30m 2w 5m");
    folder.write("countries.mmdb", COUNTRIES);
    folder.write("waiting.html", "{{position}}");
    folder.write("error.html", "{{message}}");
    assert!(!examples.is_empty());
    for example in examples {
        let config = folder.load(example);
        let extra = config.extra_warnings(&folder.path("floodway.yaml"), &ResolvedNames::new());
        let warnings = [config.warnings, extra].concat();
        assert!(warnings.is_empty(), "{warnings:?}");
    }
}

#[test]
fn every_key_is_described_and_shown() {
    let examples = blocks("yaml").concat();
    let rows = MANUAL.lines().filter(|line| line.starts_with("| `"));
    let described: Vec<_> = rows.flat_map(|row| row.split(['`', '.'])).collect();
    for section in sections::ALL {
        for key in section.keys {
            assert!(described.contains(key), "{}.{key}", section.path);
            assert!(examples.contains(&format!("{key}:")), "{}.{key}", section.path);
        }
    }
}

#[test]
fn the_message_that_it_shows_is_the_real_one() {
    let message = Folder::new().error(plus("    triger: {rate: 50}"));
    assert!(blocks("text").contains(&format!("error: {message}\n").as_str()), "{message}");
}
