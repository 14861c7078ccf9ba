//! A table of results, which displays as CSV (RFC 4180, with Unix line ends).

use std::fmt::{self, Display};

pub struct Table {
    header: &'static str,
    rows: Vec<Vec<String>>,
    /// How many of the last columns are details.
    details: usize,
}

impl Table {
    /// `header` is the columns' names, with commas between.
    pub fn new(header: &'static str) -> Self {
        Self { header, rows: Vec::new(), details: 0 }
    }

    /// Other programs rely on the columns before `first`, so the rest go into a separate file.
    pub fn with_details_from(mut self, first: &str) -> Self {
        self.details = self.header.split(',').skip_while(|name| *name != first).count();
        assert!(self.details > 0, "no {first} in {}", self.header);
        self
    }

    /// Returns the table with all its columns, or `None` if it already displays them all.
    pub(crate) fn in_detail(&self) -> Option<Self> {
        (self.details > 0).then(|| Self { rows: self.rows.clone(), ..Self::new(self.header) })
    }

    /// Adds a row, which must have a cell for each column.
    pub fn row(&mut self, cells: &[&dyn Display]) {
        assert_eq!(cells.len(), self.header.split(',').count(), "cells for {}", self.header);
        self.rows.push(cells.iter().map(|cell| quoted(cell.to_string())).collect());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.header.split(',').collect();
        let shown = names.len() - self.details;
        writeln!(f, "{}", names[..shown].join(","))?;
        self.rows.iter().try_for_each(|row| writeln!(f, "{}", row[..shown].join(",")))
    }
}

fn quoted(cell: String) -> String {
    if cell.contains([',', '"', '\r', '\n']) {
        format!("\"{}\"", cell.replace('"', "\"\""))
    } else {
        cell
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cells_that_need_quotes_get_them() {
        let mut table = Table::new("name,count");
        table.row(&[&"plain", &format_args!("{:.1}", 2.04)]);
        table.row(&[&r#"a, "b""#, &3]);
        assert_eq!(table.to_string(), "name,count\nplain,2.0\n\"a, \"\"b\"\"\",3\n");
    }
}
