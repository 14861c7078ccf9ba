//! What a scenario finds, and the two files that it is kept in.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::chart::Figure;
use crate::table::Table;

pub struct Findings {
    pub table: Table,
    pub figure: Figure,
}

impl Findings {
    /// The CSV and the SVG.
    pub fn render(&self) -> Result<[String; 2]> {
        Ok([self.table.to_string(), self.figure.to_svg().context("cannot draw the plot")?])
    }

    /// Writes `name.csv` and `name.svg` in `folder`, which is made if need be.
    pub fn save(&self, folder: &Path, name: &str) -> Result<[PathBuf; 2]> {
        let advice = |path: &Path| format!("cannot write {}; choose another --out", path.display());
        fs::create_dir_all(folder).with_context(|| advice(folder))?;
        let paths = ["csv", "svg"].map(|ending| folder.join(format!("{name}.{ending}")));
        for (path, text) in paths.iter().zip(self.render()?) {
            fs::write(path, text).with_context(|| advice(path))?;
        }
        Ok(paths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings() -> Findings {
        let figure = Figure { title: "Nothing".into(), rows: vec![] };
        Findings { table: Table::new("a,b"), figure }
    }

    #[test]
    fn both_files_go_into_a_new_folder() {
        let folder = tempfile::tempdir().unwrap();
        let [csv, svg] = findings().save(&folder.path().join("new/er"), "x").unwrap();
        assert!(csv.ends_with("new/er/x.csv") && svg.ends_with("new/er/x.svg"));
        assert_eq!(fs::read_to_string(csv).unwrap(), "a,b\n");
        assert!(fs::read_to_string(svg).unwrap().contains("Nothing"));
    }

    #[test]
    fn a_folder_that_cannot_be_made_is_named_in_the_error() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let error = findings().save(file.path(), "x").unwrap_err().to_string();
        assert!(error.contains(file.path().to_str().unwrap()), "{error}");
    }
}
