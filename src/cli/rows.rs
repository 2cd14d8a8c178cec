//! Prints rows as a table, CSV or JSON.

use std::io::{self, Write};
use std::marker::PhantomData;

use serde::Serialize;

use super::{Failure, output};
use crate::table::Table;

/// How rows are printed.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Json,
}

/// One value of a row. Figures are aligned to the right.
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

/// What can be printed in each [`Format`].
pub trait Row: Serialize {
    /// The names of its fields in JSON.
    const COLUMNS: &[&str];

    fn cells(&self) -> Vec<Cell>;
}

pub fn print<R: Row>(rows: &[R], format: Format) -> Result<(), Failure> {
    output::print(|out| {
        let mut writer = RowWriter::new(out, format);
        rows.iter().try_for_each(|row| writer.write(row))?;
        writer.finish()
    })
}

/// Writes CSV and JSON as the rows come. A table is held until its columns' widths are known.
///
/// Nothing is written before the first row or [`RowWriter::finish`], so a report that fails at its
/// start prints nothing.
pub struct RowWriter<'o, R> {
    out: &'o mut dyn Write,
    format: Format,
    table: Table,
    has_rows: bool,
    row: PhantomData<fn(&R)>,
}

impl<'o, R: Row> RowWriter<'o, R> {
    pub fn new(out: &'o mut dyn Write, format: Format) -> Self {
        Self { out, format, table: Table::new(R::COLUMNS), has_rows: false, row: PhantomData }
    }

    pub fn write(&mut self, row: &R) -> io::Result<()> {
        let is_first = !std::mem::replace(&mut self.has_rows, true);
        match self.format {
            Format::Table => {
                let cells = row.cells();
                self.table.push(cells.iter().map(Cell::in_table));
                let figures = (0..cells.len()).filter(|&at| matches!(cells[at], Cell::Figure(_)));
                figures.for_each(|column| self.table.align_right(column));
                Ok(())
            }
            Format::Csv => {
                if is_first {
                    self.write_csv(R::COLUMNS)?;
                }
                self.write_csv(row.cells().into_iter().map(Cell::into_csv))
            }
            Format::Json => {
                let object = serde_json::to_string_pretty(row)?.replace('\n', "\n  ");
                write!(self.out, "{}\n  {object}", if is_first { '[' } else { ',' })
            }
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        match (self.format, self.has_rows) {
            (Format::Table, _) => write!(self.out, "{}", self.table),
            (Format::Csv, true) => Ok(()),
            (Format::Csv, false) => self.write_csv(R::COLUMNS),
            (Format::Json, true) => writeln!(self.out, "\n]"),
            (Format::Json, false) => writeln!(self.out, "[]"),
        }
    }

    fn write_csv(&mut self, cells: impl IntoIterator<Item = impl AsRef<[u8]>>) -> io::Result<()> {
        let mut line = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
        line.write_record(cells)?;
        self.out.write_all(&line.into_inner().map_err(|error| error.into_error())?)
    }
}
