//! Finds the keys in which two pool files differ. Layout, units and stated defaults do not count.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::Path;

use super::Config;
use super::sections::node::NodeKeys;
use super::sections::pool::{self, FilesToLoad, PoolFile, PoolKeys};
use super::sections::site::SiteKeys;
use super::yaml::diagnostic::Result;
use super::yaml::field::Field;
use super::yaml::tree;

impl Config {
    /// Returns the sorted keys in which `other` differs from this pool file, or `None` if `other`
    /// is not a valid pool file.
    pub(crate) fn differences(&self, other: &str) -> Option<Vec<String>> {
        let (ours, theirs) = (parse(&self.text).ok()?, parse(other).ok()?);
        // Nodes and sites are reported entry by entry.
        let top_level = PoolKeys::differing(&ours, &theirs).into_iter();
        let top_level = top_level.filter(|key| !["nodes", "sites"].contains(key)).map(String::from);
        let nodes = differing_entries("nodes", &ours.nodes, &theirs.nodes, NodeKeys::differing);
        let sites = differing_entries("sites", &ours.sites, &theirs.sites, SiteKeys::differing);
        let mut differences = Vec::from_iter(top_level.chain(nodes).chain(sites));
        differences.sort();
        Some(differences)
    }
}

/// Opens no file. Relative paths stay relative, since machines may keep the pool file in different
/// folders.
fn parse(text: &str) -> Result<PoolFile> {
    let tree = tree::parse(text)?;
    let keys = PoolKeys::of(&Field::root(&tree, Path::new("")))?;
    Ok(pool::read(&keys, FilesToLoad::SecretOnly, &mut Vec::new())?.0)
}

/// Compares nodes or sites. An entry that only one side has is named once, and not by all its keys.
fn differing_entries<Name: Display + Ord, Entry>(
    list: &str,
    ours: &BTreeMap<Name, Entry>,
    theirs: &BTreeMap<Name, Entry>,
    differing_keys: fn(&Entry, &Entry) -> Vec<&'static str>,
) -> Vec<String> {
    let names = BTreeSet::from_iter(ours.keys().chain(theirs.keys()));
    let differences = |name| match ours.get(name).zip(theirs.get(name)) {
        Some((ours, theirs)) => {
            differing_keys(ours, theirs).iter().map(|key| format!("{list}.{name}.{key}")).collect()
        }
        None => vec![format!("{list}.{name}")],
    };
    names.into_iter().flat_map(differences).collect()
}
