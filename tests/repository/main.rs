//! Checks of the repository itself: how modules import each other, and where the docs link to.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

mod imports;
mod links;

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The files under `folder` that have this extension. Build output and hidden folders are skipped.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name().into_string().unwrap());
        let is_output = name == "node_modules" || path == root().join("target");
        if entry.file_type().unwrap().is_dir() && !is_output && !name.starts_with('.') {
            found.extend(files(&path, extension));
        } else if path.extension().is_some_and(|it| it == extension) {
            found.push(path);
        }
    }
    found.sort();
    found
}
