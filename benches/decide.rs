//! `cargo bench --features internals`: the time for one decision, on one thread and on two.
//!
//! With two threads the time is still that of one decision, so twice the throughput shows as half.

use std::ops::Range;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use headgate::internals::bench::Bench;

const KEYS: usize = 1000;

/// Shares `decisions` out among threads, each of which goes round its own range of keys.
fn timed(
    decisions: u64,
    ranges: &[Range<usize>],
    decide: &(impl Fn(usize) -> bool + Sync),
) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for keys in ranges {
            let mut keys = keys.clone().cycle().take(decisions as usize / ranges.len());
            scope.spawn(move || assert!(keys.all(decide), "a request was refused"));
        }
    });
    started.elapsed()
}

fn measure(criterion: &mut Criterion, name: &str, decide: impl Fn(usize) -> bool + Sync) {
    let mut group = criterion.benchmark_group(name);
    for (case, threads, keys_each, stride) in [
        ("one thread, 1000 keys", 1, KEYS, 0),
        ("two threads, 500 keys each", 2, KEYS / 2, KEYS / 2),
        ("one thread, one key", 1, 1, 0),
        ("two threads, a key each", 2, 1, 1),
        ("two threads, one hot key", 2, 1, 0),
    ] {
        let starts = (0..threads).map(|thread| thread * stride);
        let ranges: Vec<_> = starts.map(|start| start..start + keys_each).collect();
        group.bench_function(case, |bencher| {
            bencher.iter_custom(|decisions| timed(decisions, &ranges, &decide));
        });
    }
}

fn decisions(criterion: &mut Criterion) {
    let bench = Bench::new(KEYS).expect("the benchmark's policy is valid");
    let counters: Vec<_> = (0..KEYS).filter_map(|key| bench.counters(key)).collect();
    measure(criterion, "decide", |key| bench.decide(&counters[key]));
    measure(criterion, "identify and decide", |key| bench.identify_and_decide(key));
}

criterion_group!(benches, decisions);
criterion_main!(benches);
