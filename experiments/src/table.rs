//! A table of results, which displays as CSV (RFC 4180, with Unix line ends).

use std::fmt::{self, Display};

pub struct Table {
    header: &'static str,
    rows: Vec<String>,
}

impl Table {
    /// `header` is the columns' names, with commas between.
    pub fn new(header: &'static str) -> Self {
        Self { header, rows: Vec::new() }
    }

    /// Adds a row, which must have a cell for each column.
    pub fn row(&mut self, cells: &[&dyn Display]) {
        assert_eq!(cells.len(), self.header.split(',').count(), "cells for {}", self.header);
        let cells: Vec<_> = cells.iter().map(|cell| quoted(cell.to_string())).collect();
        self.rows.push(cells.join(","));
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.header)?;
        self.rows.iter().try_for_each(|row| writeln!(f, "{row}"))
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
