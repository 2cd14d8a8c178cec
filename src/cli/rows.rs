//! Prints rows as a table, CSV or JSON.

use std::io;

use serde::Serialize;

use super::{Failure, output};
use crate::table::Table;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Json,
}

pub enum Cell {
    Text(String),
    Figure(String),
    /// Empty in a CSV, and this word in a table.
    Absent(&'static str),
}

impl Cell {
    pub fn text_or(text: Option<&str>, absent: &'static str) -> Self {
        text.map_or(Self::Absent(absent), |text| Self::Text(text.into()))
    }

    fn in_table(&self) -> &str {
        match self {
            Self::Text(text) | Self::Figure(text) => text,
            Self::Absent(word) => word,
        }
    }

    /// A spreadsheet would run a cell that starts like a formula, and an apostrophe stops that.
    fn into_csv(self) -> String {
        match self {
            Self::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                format!("'{text}")
            }
            Self::Text(text) | Self::Figure(text) => text,
            Self::Absent(_) => String::new(),
        }
    }
}

pub trait Row: Serialize {
    /// The names of its fields in JSON.
    const COLUMNS: &[&str];

    fn cells(&self) -> Vec<Cell>;
}

pub fn print<R: Row>(rows: &[R], format: Format) -> Result<(), Failure> {
    match format {
        Format::Table => output::print(|out| write!(out, "{}", table(rows))),
        Format::Csv => output::print(|out| out.write_all(&csv(rows)?)),
        Format::Json => output::print_json(&rows),
    }
}

fn csv<R: Row>(rows: &[R]) -> io::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(R::COLUMNS)?;
    for row in rows {
        writer.write_record(row.cells().into_iter().map(Cell::into_csv))?;
    }
    writer.into_inner().map_err(|error| error.into_error())
}

fn table<R: Row>(rows: &[R]) -> Table {
    let mut table = Table::new(R::COLUMNS);
    for cells in rows.iter().map(R::cells) {
        table.push(cells.iter().map(Cell::in_table));
        let figures = cells.iter().enumerate().filter(|(_, cell)| matches!(cell, Cell::Figure(_)));
        figures.for_each(|(column, _)| table.align_right(column));
    }
    table
}
