//! Text in columns, for a terminal.

use std::fmt;

use unicode_width::UnicodeWidthStr;

/// Rows of text whose columns line up, measured in terminal cells.
pub struct Table {
    /// The headings come first.
    rows: Vec<Vec<String>>,
    columns: Vec<Column>,
}

#[derive(Clone, Copy, Default)]
struct Column {
    width: usize,
    is_right_aligned: bool,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let mut table = Self { rows: Vec::new(), columns: vec![Column::default(); headings.len()] };
        table.push(headings.iter().map(|heading| heading.to_uppercase()));
        table
    }

    /// Cells come from logs and stores, so none may reach the terminal with a control character.
    pub fn push(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let row = self.columns.iter_mut().zip(cells).map(|(column, cell)| {
            let text = cell.as_ref().replace(char::is_control, "\u{fffd}");
            column.width = column.width.max(text.width());
            text
        });
        self.rows.push(row.collect());
    }

    pub fn align_right(&mut self, column: usize) {
        self.columns[column].is_right_aligned = true;
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pad = |(text, column): (&String, &Column)| {
            let padding = " ".repeat(column.width - text.width());
            if column.is_right_aligned {
                format!("{padding}{text}  ")
            } else {
                format!("{text}{padding}  ")
            }
        };
        self.rows.iter().try_for_each(|row| {
            writeln!(f, "{}", row.iter().zip(&self.columns).map(pad).collect::<String>().trim_end())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_no_control_character_gets_through() {
        let mut table = Table::new(&["name", "used"]);
        table.push(["é\x1b[2J\n", "7"]);
        table.align_right(1);
        assert_eq!(table.to_string(), "NAME    USED\né\u{fffd}[2J\u{fffd}     7\n");
    }

    #[test]
    fn wide_and_combining_characters_take_their_width_on_a_terminal() {
        let mut table = Table::new(&["name", "used"]);
        table.push(["東京都", "1"]);
        table.push(["e\u{301}", "2"]);
        assert_eq!(table.to_string(), "NAME    USED\n東京都  1\ne\u{301}       2\n");
    }
}
