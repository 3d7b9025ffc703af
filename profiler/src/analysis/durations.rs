//! Estimating the total and the percentiles of waits or holds, of which only some were timed.

use crate::profile::Times;
use sle_abi::recording::{BUCKETS, LONG, Timings, bucket_bounds};

/// Events in ticks, with each timed one standing for some that were not.
#[derive(Clone)]
pub struct Durations {
    count: u64,
    ticks: f64,
    longest: f64,
    /// For each bucket, the events and their sum.
    buckets: [(f64, f64); BUCKETS],
}

impl Default for Durations {
    fn default() -> Self {
        Self { count: 0, ticks: 0.0, longest: 0.0, buckets: [(0.0, 0.0); _] }
    }
}

fn middle(bucket: usize) -> f64 {
    (bucket_bounds(bucket).start + bucket_bounds(bucket).end) as f64 / 2.0
}

impl Durations {
    /// The sum.
    pub fn ticks(&self) -> f64 {
        self.ticks
    }

    /// Adds `count` events of one length.
    pub fn add_alike(&mut self, count: u64, length: f64) {
        let bucket = (0..BUCKETS).find(|&bucket| length < bucket_bounds(bucket).end as f64).unwrap_or(BUCKETS - 1);
        self.add_to(bucket, count as f64, length);
        self.count = self.count.saturating_add(count);
        self.longest = self.longest.max(length);
    }

    fn add_to(&mut self, bucket: usize, count: f64, length: f64) {
        self.buckets[bucket] = (self.buckets[bucket].0 + count, self.buckets[bucket].1 + count * length);
        self.ticks += count * length;
    }

    /// Adds what some threads measured of one section. Short events that were not timed are taken to be
    /// like those that were, and disturbed events like all the others.
    pub fn add(&mut self, timings: &[&Timings]) {
        let sum = |field: &dyn Fn(&Timings) -> u64| timings.iter().map(|timings| field(timings) as f64).sum::<f64>();
        let (count, disturbed) = (sum(&|all| all.count.get()), sum(&|all| all.disturbed[0].get()));
        let kept: [f64; BUCKETS] = std::array::from_fn(|bucket| sum(&|all| all.buckets[bucket].get()));
        let is_long = |bucket: usize| usize::from(bucket_bounds(bucket).start >= LONG);
        let (mut counts, mut middles) = ([0.0; 2], [0.0; 2]);
        for (bucket, events) in kept.iter().enumerate() {
            counts[is_long(bucket)] += events;
            middles[is_long(bucket)] += events * middle(bucket);
        }
        if counts == [0.0; 2] {
            if count > 0.0 {
                self.add_alike(count as u64, sum(&|all| all.disturbed[1].get()) / disturbed.max(1.0));
            }
            return;
        }
        let undisturbed = (count - disturbed).max(counts[0] + counts[1]);
        let weights = [(undisturbed - counts[1]) / counts[0].max(1.0), 1.0].map(|weight| weight * count / undisturbed);
        // The exact sums correct for where in its bucket an event lies.
        let stretch = [0, 1].map(|kind| sum(&|all| all.sums[kind].get()) / middles[kind].max(1.0));
        for (bucket, events) in kept.iter().enumerate().filter(|(_, events)| **events > 0.0) {
            self.add_to(bucket, events * weights[is_long(bucket)], middle(bucket) * stretch[is_long(bucket)]);
        }
        self.count = self.count.saturating_add(count as u64);
        self.longest = timings.iter().map(|all| all.longest.get() as f64).fold(self.longest, f64::max);
    }

    /// The figures, given the length of a tick.
    pub fn times(&self, tick: f64) -> Times {
        let all: f64 = self.buckets.iter().map(|&(count, _)| count).sum();
        let percentile = |share: f64| {
            let mut below = 0.0;
            let found = self.buckets.iter().find(|&&(count, _)| {
                below += count;
                count > 0.0 && below >= share * all
            });
            found.map_or(0.0, |&(count, sum)| (sum / count).min(self.longest) * tick)
        };
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(percentile);
        Times { count: self.count, seconds: self.ticks * tick, p50, p90, p99, max: self.longest * tick }
    }
}
