//! Prints rows as a table, CSV or JSON.

use std::io::{self, BufWriter, ErrorKind, Write};

use serde::Serialize;

use super::Failure;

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

/// A failed write is an error, since half a bill must not pass for a whole one.
pub fn print<R: Row>(rows: &[R], format: Format) -> Result<(), Failure> {
    let mut out = BufWriter::new(io::stdout().lock());
    let written = match format {
        Format::Table => table(rows, &mut out),
        Format::Csv => csv(rows).and_then(|bytes| out.write_all(&bytes)),
        Format::Json => serde_json::to_writer_pretty(&mut out, rows)
            .map_err(io::Error::from)
            .and_then(|()| writeln!(out)),
    };
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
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

fn table<R: Row>(rows: &[R], out: &mut impl Write) -> io::Result<()> {
    let heading = R::COLUMNS.iter().map(|name| Cell::Text(name.to_uppercase())).collect();
    let lines: Vec<Vec<Cell>> = std::iter::once(heading).chain(rows.iter().map(R::cells)).collect();
    let (mut widths, mut are_figures) = (vec![0; R::COLUMNS.len()], vec![false; R::COLUMNS.len()]);
    for (column, cell) in lines.iter().flat_map(|line| line.iter().enumerate()) {
        widths[column] = widths[column].max(cell.in_table().chars().count());
        are_figures[column] |= matches!(cell, Cell::Figure(_));
    }
    for line in &lines {
        let pad = |(column, cell): (usize, &Cell)| match (cell.in_table(), widths[column]) {
            (text, width) if are_figures[column] => format!("{text:>width$}  "),
            (text, width) => format!("{text:<width$}  "),
        };
        writeln!(out, "{}", line.iter().enumerate().map(pad).collect::<String>().trim_end())?;
    }
    Ok(())
}
