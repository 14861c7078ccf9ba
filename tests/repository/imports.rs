//! Imports between a crate's top-level modules run one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};

use crate::{files, root};

/// For each top-level module, the others that it uses, and a file in which it does so.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

#[test]
fn the_top_level_modules_of_a_crate_form_no_cycle() {
    let packages = files(root(), "toml").into_iter().filter(|it| it.ends_with("Cargo.toml"));
    let mut sources = Vec::from_iter(packages.map(|manifest| manifest.with_file_name("src")));
    // The node is larger than most crates, so its parts are held to the same rule.
    sources.push(root().join("src/node"));
    for folder in sources {
        let graph = graph_of(&folder);
        if let Some(cycle) = find_cycle(&graph) {
            let step = |pair: &[&str]| format!("{} uses {}", graph[pair[0]][pair[1]], pair[1]);
            let steps = Vec::from_iter(cycle.windows(2).map(step));
            panic!("an import cycle in {}: {}", folder.display(), steps.join("; "));
        }
    }
}

/// The name of the folder's `lib.rs`, `main.rs` or `mod.rs` in a graph. That file declares all the
/// modules, so one that imports anything from it, even a re-export, makes a cycle.
const ROOT: &str = "the root module";

fn graph_of(folder: &Path) -> Graph {
    let prefix = module_path(folder);
    let sources = files(folder, "rs").into_iter().map(|file| (module_path(&file), file));
    let sources = Vec::from_iter(sources.filter(|(module, _)| module.len() > prefix.len()));
    let modules = BTreeSet::from_iter(sources.iter().map(|(module, _)| &module[prefix.len()]));
    let mut graph = Graph::new();
    // `bin` has other crates. `tests` uses every module, and lends its helpers to their tests.
    let is_checked = |module: &[String]| !["bin", "tests"].contains(&module[0].as_str());
    for (module, file) in sources.iter().filter(|(module, _)| is_checked(module)) {
        let from = &module[prefix.len()];
        let shown = file.strip_prefix(root()).unwrap().display().to_string();
        graph.entry(ROOT.into()).or_default().insert(from.clone(), ROOT.into());
        for path in paths_in(fs::read_to_string(file).unwrap().parse().unwrap(), module) {
            let Some([first, ..]) = path.strip_prefix(&prefix[..]) else { continue };
            let to = if modules.contains(first) { first } else { ROOT };
            if to != from {
                graph.entry(from.clone()).or_default().insert(to.into(), shown.clone());
            }
        }
    }
    graph
}

/// `src/a/b.rs` and `src/a/b/mod.rs` are both `[a, b]`.
fn module_path(file: &Path) -> Vec<String> {
    let inside = file.strip_prefix(root()).unwrap().with_extension("");
    let names = inside.iter().map(|name| name.to_str().unwrap().to_owned());
    let mut path = Vec::from_iter(names.skip_while(|name| name != "src").skip(1));
    let is_root = path == ["lib"] || path == ["main"];
    path.pop_if(|name| is_root || name == "mod");
    path
}

/// Every path that starts with `crate` or `super` in the code of `module`, spelled from the root.
fn paths_in(code: TokenStream, module: &[String]) -> Vec<Vec<String>> {
    let (tokens, mut paths) = (Vec::from_iter(code), Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        match (&tokens[..at], token, &tokens[at + 1..]) {
            ([.., keyword, name], TokenTree::Group(body), _) if keyword.to_string() == "mod" => {
                paths.extend(paths_in(body.stream(), &[module, &[name.to_string()]].concat()));
            }
            (_, TokenTree::Group(group), _) => paths.extend(paths_in(group.stream(), module)),
            ([.., first, second], _, _) if is_colon(first) && is_colon(second) => {}
            (_, TokenTree::Ident(word), [next, ..])
                if (word == "crate" || word == "super") && is_colon(next) =>
            {
                paths.extend(expand(&tokens[at..], module.to_vec()));
            }
            _ => {}
        }
    }
    paths
}

/// Follows the path at the start of `tokens`, which may branch as in `a::{b, c::d}`.
fn expand(tokens: &[TokenTree], mut path: Vec<String>) -> Vec<Vec<String>> {
    match tokens.first() {
        Some(TokenTree::Group(branches)) => {
            let branches = Vec::from_iter(branches.stream());
            let branches = branches.split(|token| token.to_string() == ",");
            let branches = branches.filter(|branch| !branch.is_empty());
            return branches.flat_map(|branch| expand(branch, path.clone())).collect();
        }
        Some(TokenTree::Ident(word)) if word == "crate" => path.clear(),
        Some(TokenTree::Ident(word)) if word == "super" => drop(path.pop()),
        name => path.extend(name.map(TokenTree::to_string)),
    }
    match tokens {
        [_, first, second, rest @ ..] if is_colon(first) && is_colon(second) => expand(rest, path),
        _ => vec![path],
    }
}

fn is_colon(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == ':')
}

/// The modules of a cycle, with the first one again at the end.
fn find_cycle(graph: &Graph) -> Option<Vec<&str>> {
    fn visit<'a>(graph: &'a Graph, path: &[&'a str]) -> Option<Vec<&'a str>> {
        let (last, before) = path.split_last()?;
        if let Some(start) = before.iter().position(|module| module == last) {
            return Some(path[start..].to_vec());
        }
        graph.get(*last)?.keys().find_map(|next| visit(graph, &[path, &[next]].concat()))
    }
    graph.keys().find_map(|module| visit(graph, &[module]))
}

#[test]
fn paths_are_found_in_nested_imports_inline_modules_and_macros_but_not_in_text() {
    let code = r#"
        //! Not [`crate::x`].
        use crate::{b::{C, D}, e,};
        pub(crate) fn f(g: super::super::G) { assert!(crate::h::I, "crate::x"); }
        mod tests { use super::*; }
    "#;
    let paths = paths_in(code.parse().unwrap(), &["a".into(), "z".into()]);
    let paths = Vec::from_iter(paths.iter().map(|path| path.join("::")));
    assert_eq!(paths, ["b::C", "b::D", "e", "G", "h::I", "a::z::*"]);
}

#[test]
fn a_cycle_is_found_however_long_it_is_and_a_diamond_is_none() {
    let cycle_in = |edges: &str| {
        let mut graph = Graph::new();
        for (from, to) in edges.split(' ').map(|edge| edge.split_at(1)) {
            graph.entry(from.into()).or_default().insert(to.into(), String::new());
        }
        find_cycle(&graph).map(|cycle| cycle.concat())
    };
    assert_eq!(cycle_in("ab ac bd cd"), None);
    assert_eq!(cycle_in("ab bc cd db").as_deref(), Some("bcdb"));
}
