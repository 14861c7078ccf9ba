//! What a scenario finds, and the files that it is kept in.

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

    /// Writes `name.csv`, `name.svg` and any `name-details.csv` in `folder`, which is created if needed.
    pub fn save(&self, folder: &Path, name: &str) -> Result<Vec<PathBuf>> {
        let advice = |path: &Path| format!("cannot write {}; choose another --out", path.display());
        fs::create_dir_all(folder).with_context(|| advice(folder))?;
        let details = self.table.in_detail().map(|table| ("-details.csv", table.to_string()));
        let write = |(ending, text): (&str, String)| {
            let path = folder.join(format!("{name}{ending}"));
            fs::write(&path, text).with_context(|| advice(&path))?;
            Ok(path)
        };
        [".csv", ".svg"].into_iter().zip(self.render()?).chain(details).map(write).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings() -> Findings {
        let figure = Figure { title: "Nothing".into(), rows: vec![] };
        let mut table = Table::new("a,b,c").with_details_from("c");
        table.row(&[&1, &2, &3]);
        Findings { table, figure }
    }

    #[test]
    fn all_files_go_into_a_new_folder() {
        let folder = tempfile::tempdir().unwrap();
        let paths = findings().save(&folder.path().join("new/er"), "x").unwrap();
        let [csv, svg, details] = &paths[..] else { panic!("{paths:?}") };
        assert!(details.ends_with("new/er/x-details.csv"));
        assert_eq!(fs::read_to_string(details).unwrap(), "a,b,c\n1,2,3\n");
        assert!(csv.ends_with("new/er/x.csv") && svg.ends_with("new/er/x.svg"));
        assert_eq!(fs::read_to_string(csv).unwrap(), "a,b\n1,2\n");
        assert!(fs::read_to_string(svg).unwrap().contains("Nothing"));
    }

    #[test]
    fn a_folder_that_cannot_be_made_is_named_in_the_error() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let error = findings().save(file.path(), "x").unwrap_err().to_string();
        assert!(error.contains(file.path().to_str().unwrap()), "{error}");
    }
}
