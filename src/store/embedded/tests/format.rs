//! The decoders, on bytes that are whole, torn, damaged or random.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::record::{BatchBuffer, decode, segment_header};
use super::*;

/// A segment of three batches of one record, with each record and where its batch ends.
fn segment() -> (Vec<u8>, Vec<(QuotaCounter, usize)>) {
    let (mut bytes, mut records) = (segment_header(), Vec::new());
    let tables = Tables::new(10, Span::DAY);
    for check in [billed(1, 9), unbilled(2, 9), billed(3, 9)] {
        tables.admit(Batch { checks: &[check], will_retry: false }, MONTH.start, |quota| {
            let mut batch = BatchBuffer::default();
            batch.push(quota, true);
            bytes.extend(batch.seal());
            records.push((quota.clone(), bytes.len()));
        });
    }
    (bytes, records)
}

fn records_in(bytes: &[u8]) -> Vec<QuotaCounter> {
    let mut records = Vec::new();
    decode(bytes, |record| records.push(record)).unwrap();
    records
}

#[test]
fn a_segment_cut_anywhere_keeps_its_whole_batches() {
    let (bytes, records) = segment();
    for cut in 0..=bytes.len() {
        let whole = records.iter().filter(|(_, end)| *end <= cut).map(|(record, _)| record.clone());
        assert_eq!(records_in(&bytes[..cut]), whole.collect::<Vec<_>>(), "cut at {cut}");
    }
}

#[test]
fn a_damaged_byte_costs_its_batch_alone() {
    let (bytes, records) = segment();
    for at in records[0].1..records[1].1 {
        let mut bytes = bytes.clone();
        bytes[at] ^= 0x10;
        assert_eq!(records_in(&bytes), [records[0].0.clone(), records[2].0.clone()], "byte {at}");
    }
}

#[test]
fn the_zeros_that_a_power_cut_leaves_are_dropped_and_counted() {
    let (mut bytes, _) = segment();
    bytes.extend([0; 4096]);
    assert_eq!(records_in(&bytes).len(), 3);
    assert_eq!(decode(&bytes, drop), Ok(4096));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..Default::default() })]

    #[test]
    fn nonsense_under_a_right_checksum_is_taken_whole_or_not_at_all(
        kind in 0..6u8,
        rest in prop::collection::vec(prop_oneof![any::<u8>(), 0..3u8], 0..120),
    ) {
        let payload = [&[kind][..], &rest].concat();
        let (length, crc) = (payload.len() as u32, crc32fast::hash(&payload));
        let batch = [b"\xffhg\xfe", &length.to_le_bytes(), &crc.to_le_bytes(), &payload[..]].concat();
        let dropped = decode(&batch, drop).unwrap();
        prop_assert_eq!(dropped, if records_in(&batch).is_empty() { batch.len() } else { 0 });
        prop_assert!(windows::decode(&payload).is_none_or(|counters| !counters.is_empty()));
    }
}
