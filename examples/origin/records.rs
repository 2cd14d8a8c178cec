//! A table that stays small, and names for its rows.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
};

use crate::example::fault::Fault;

const MAX_RECORDS: usize = 10_000;

/// The newest [`MAX_RECORDS`] records, oldest first. That is few enough to search by scanning.
pub struct Records<T>(VecDeque<T>);

impl<T> Default for Records<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Records<T> {
    pub fn add(&mut self, record: T) -> &mut T {
        if self.0.len() == MAX_RECORDS {
            self.0.pop_front();
        }
        self.0.push_back_mut(record)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.0.iter()
    }

    /// The newest record that is `wanted`, or a 404 that says there is no such `what`.
    pub fn find(&mut self, what: &str, wanted: impl Fn(&T) -> bool) -> Result<&mut T, Fault> {
        self.0.iter_mut().rfind(|record| wanted(record)).ok_or_else(|| Fault::not_found(what))
    }
}

/// A part of a listing.
pub struct Page<T> {
    pub items: Vec<T>,
    pub has_more: bool,
}

impl<T> Page<T> {
    pub fn of(all: impl Iterator<Item = T>, offset: usize, size: usize) -> Self {
        let mut rest = all.skip(offset);
        let items = rest.by_ref().take(size).collect();
        Self { items, has_more: rest.next().is_some() }
    }
}

/// Good enough to name example records; not for secrets.
pub fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// A version 4 UUID.
pub fn uuid() -> String {
    let hex = format!("{:016x}{:016x}", random(), random());
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

/// A number that is always the same for `text`, from which to make up data about it.
pub fn seed(text: &str) -> u32 {
    crc32fast::hash(text.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_forgets_its_oldest_record() {
        let mut records = Records::default();
        for number in 0..=MAX_RECORDS {
            records.add(number);
        }
        assert_eq!(records.iter().count(), MAX_RECORDS);
        assert_eq!(records.iter().next(), Some(&1));
    }
}
