//! Finds the events in a stream of server-sent events or of NDJSON. It keeps no input.

use std::ops::Range;

use memchr::{memchr, memchr2};

/// Is told of each event's data.
pub trait EventData {
    /// An event whose data is all in this range of the piece.
    fn whole(&mut self, range: Range<usize>);

    /// More of an event that is cut by the end of a piece, or has several lines.
    fn part(&mut self, bytes: &[u8]);

    /// The event that was given in parts has ended.
    fn end(&mut self);
}

/// Splits NDJSON, in which each line is an event.
#[derive(Default)]
pub struct LineSplitter {
    is_in_line: bool,
}

impl LineSplitter {
    pub fn split(&mut self, piece: &[u8], data: &mut impl EventData) {
        let mut at = 0;
        while let Some(length) = memchr(b'\n', &piece[at..]) {
            let line = &piece[at..at + length];
            if std::mem::take(&mut self.is_in_line) {
                data.part(line);
                data.end();
            } else if !line.trim_ascii().is_empty() {
                data.whole(at..at + length);
            }
            at += length + 1;
        }
        if self.is_in_line || !piece[at..].trim_ascii().is_empty() {
            self.is_in_line = true;
            data.part(&piece[at..]);
        }
    }
}

const DATA: &[u8] = b"data:";

/// Splits server-sent events, as the HTML Standard does in "Interpreting an event stream". Comments
/// and events with no `data` are not events.
#[derive(Default)]
pub struct EventSplitter {
    line: LineState,
    has_data: bool,
    /// The last piece ended with a carriage return, so a line feed that comes next ends no line.
    is_after_return: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum LineState {
    #[default]
    Empty,
    /// The line so far is this many bytes of [`DATA`].
    FieldName(usize),
    Data,
    Ignored,
}

impl EventSplitter {
    pub fn split(&mut self, piece: &[u8], data: &mut impl EventData) {
        let Some(&last) = piece.last() else { return };
        let was_after_return = std::mem::replace(&mut self.is_after_return, last == b'\r');
        let mut at = usize::from(was_after_return && piece[0] == b'\n');
        while let Some(length) = memchr2(b'\n', b'\r', &piece[at..]) {
            let (line, end) = (&piece[at..at + length], at + length);
            let next = end + line_break(&piece[end..]);
            let blank_line = line_break(&piece[next..]);
            if self.line == LineState::Empty
                && !self.has_data
                && blank_line > 0
                && line.starts_with(DATA)
            {
                data.whole(at + DATA.len()..end);
                at = next + blank_line;
            } else {
                self.continue_line(line, data);
                self.end_line(data);
                at = next;
            }
        }
        self.continue_line(&piece[at..], data);
    }

    fn continue_line(&mut self, mut bytes: &[u8], data: &mut impl EventData) {
        while let Some((&byte, rest)) = bytes.split_first() {
            let matched = match self.line {
                LineState::Empty => 0,
                LineState::FieldName(matched) => matched,
                LineState::Data => return data.part(bytes),
                LineState::Ignored => return,
            };
            if byte != DATA[matched] {
                self.line = LineState::Ignored;
            } else if matched + 1 < DATA.len() {
                self.line = LineState::FieldName(matched + 1);
            } else {
                self.begin_data(data);
            }
            bytes = rest;
        }
    }

    fn begin_data(&mut self, data: &mut impl EventData) {
        self.line = LineState::Data;
        data.part(if std::mem::replace(&mut self.has_data, true) { b"\n" } else { b"" });
    }

    fn end_line(&mut self, data: &mut impl EventData) {
        match self.line {
            LineState::Empty if std::mem::take(&mut self.has_data) => data.end(),
            LineState::FieldName(matched) if matched == DATA.len() - 1 => self.begin_data(data),
            _ => {}
        }
        self.line = LineState::Empty;
    }
}

/// The length of the line break that `bytes` starts with, or 0.
fn line_break(bytes: &[u8]) -> usize {
    match bytes {
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}
