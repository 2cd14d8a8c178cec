//! Follows an audit log's chain from its first line.

use std::io;

use super::link::{Head, Link, Newer, Remains};
use crate::source::Lines;

/// A chain that holds.
#[derive(Debug)]
pub struct Verified {
    pub entries: u64,
    pub last_hash: String,
    /// Where each write that was cut short begins.
    pub torn_lines: Vec<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error("line {0} was changed: it does not match its hash")]
    Changed(u64),
    #[error("line {0} was changed or added: it is not an entry")]
    NotAnEntry(u64),
    #[error(
        "line {line} holds entry {found} where entry {due} belongs: lines were removed, repeated or reordered"
    )]
    OutOfPlace { line: u64, found: u64, due: u64 },
    #[error("line {0} does not follow from the entry before it: one of them was replaced")]
    Unlinked(u64),
    #[error("no entry has the hash {0}: the log was cut short or written anew")]
    LacksHash(String),
    #[error("it holds no entries")]
    Empty,
    #[error("line {0} cannot be checked: {1}")]
    Newer(u64, Newer),
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] io::Error),
}

/// The report names no more torn lines than this.
const MAX_TORN_LINES: usize = 100;

/// `anchor` is the hash of an entry, noted elsewhere, that must still be in the log.
pub fn verify(mut lines: Lines, mut anchor: Option<&str>) -> Result<Verified, Broken> {
    let (mut head, mut remains) = (Head::default(), Remains::NONE);
    let (mut torn_lines, mut first_loose, mut is_last_ended) = (Vec::new(), None, true);
    while let Some(line) = lines.next_line()? {
        let Some(link) =
            Link::read(line.text).map_err(|newer| Broken::Newer(line.number, newer))?
        else {
            remains.add(line.text);
            first_loose.get_or_insert(line.number);
            is_last_ended = line.is_ended;
            continue;
        };
        let torn = remains.take_sha256();
        if let Some(loose) = first_loose.take() {
            let vouches = |sum| line.text.contains(&format!(r#""event":"torn","sha256":"{sum}""#));
            if !torn.is_some_and(vouches) {
                return Err(Broken::NotAnEntry(loose));
            }
            torn_lines.extend((torn_lines.len() < MAX_TORN_LINES).then_some(loose));
        }
        check(&link, &head, line.number)?;
        anchor = anchor.filter(|hash| !hash.eq_ignore_ascii_case(link.hash));
        head = link.head();
    }
    match (first_loose, anchor) {
        // A write that is cut short never gets as far as its line's end.
        (Some(loose), _) if is_last_ended || head.seq == 0 => Err(Broken::NotAnEntry(loose)),
        _ if head.seq == 0 => Err(Broken::Empty),
        (_, Some(hash)) => Err(Broken::LacksHash(hash.into())),
        (loose, None) => {
            torn_lines.extend(loose);
            Ok(Verified { entries: head.seq, last_hash: head.hash, torn_lines })
        }
    }
}

fn check(link: &Link<'_>, before: &Head, line: u64) -> Result<(), Broken> {
    if !link.is_intact() {
        Err(Broken::Changed(line))
    } else if link.seq != before.seq + 1 {
        Err(Broken::OutOfPlace { line, found: link.seq, due: before.seq + 1 })
    } else if link.prev != before.hash {
        Err(Broken::Unlinked(line))
    } else {
        Ok(())
    }
}
