//! Links between the docs lead to a file and a heading that exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::{files, root};

#[test]
fn every_link_in_the_docs_leads_somewhere() {
    assert_eq!(broken_links(root()), [""; 0]);
}

#[test]
fn every_page_of_the_manual_is_listed_in_an_index() {
    let pages = files(root(), "md");
    let indexes = pages.iter().filter(|page| page.ends_with("README.md"));
    let listed = indexes.flat_map(|index| {
        links(index).into_iter().filter_map(|link| index.with_file_name(link).canonicalize().ok())
    });
    let listed = BTreeSet::from_iter(listed);
    for page in files(&root().join("docs"), "md") {
        assert!(listed.contains(&page.canonicalize().unwrap()), "{}", page.display());
    }
}

#[test]
fn a_missing_file_or_heading_is_found_and_code_is_not_read_as_a_link() {
    let folder = tempfile::tempdir().unwrap();
    let page = "# The `a_b` key?\n# Twice\n# Twice\n\
                [ok](#the-a_b-key) [ok](a.md#twice-1) [ok](https://example.org/) `[code](x)`\n\
                [bad](b.md) [bad](a.md#thrice) <img src=\"c.png\">";
    fs::write(folder.path().join("a.md"), page).unwrap();
    assert_eq!(broken_links(folder.path()), ["a.md: b.md", "a.md: a.md#thrice", "a.md: c.png"]);
}

fn broken_links(folder: &Path) -> Vec<String> {
    let mut broken = Vec::new();
    for page in files(folder, "md") {
        for link in links(&page).iter().filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !anchors(&target).contains(anchor) {
                broken.push(format!("{}: {link}", page.strip_prefix(folder).unwrap().display()));
            }
        }
    }
    broken
}

fn parse(page: &Path) -> Vec<Event<'static>> {
    let text = fs::read_to_string(page).unwrap();
    Parser::new_ext(&text, Options::ENABLE_TABLES).map(Event::into_static).collect()
}

fn links(page: &Path) -> Vec<String> {
    let link = |event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some(dest_url.into_string())
        }
        Event::Html(html) | Event::InlineHtml(html) => {
            Some(html.split_once(" src=\"")?.1.split_once('"')?.0.into())
        }
        _ => None,
    };
    parse(page).into_iter().filter_map(link).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> BTreeSet<String> {
    let (mut anchors, mut text) = (BTreeSet::new(), String::new());
    for event in parse(page) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::Text(more) | Event::Code(more) => text.push_str(&more),
            Event::End(TagEnd::Heading(_)) => {
                let mut slug = text.to_lowercase().replace(' ', "-");
                slug.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
                let numbered = (1..).map(|number| format!("{slug}-{number}"));
                let mut names = [slug.clone()].into_iter().chain(numbered);
                anchors.extend(names.find(|name| !anchors.contains(name)));
            }
            _ => {}
        }
    }
    anchors
}
