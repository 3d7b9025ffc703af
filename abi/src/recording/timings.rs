//! The lengths of one kind of wait or hold.
//!
//! Short ones are sampled, in timing phases. Long ones are rare and weigh most, so each is kept in any
//! phase. One that tracing may have lengthened noticeably is kept apart, as a last resort.

use super::Gauge;
use core::ops::Range;

/// An event of this many ticks, about a tenth of a millisecond, is long.
pub const LONG: u64 = 1 << 18;
/// Each doubling of the length has this many buckets.
const STEPS: u32 = 4;
/// Enough for about an hour.
pub const BUCKETS: usize = 42 * STEPS as usize;

/// The lengths that a bucket holds.
pub const fn bucket_bounds(bucket: usize) -> Range<u64> {
    let (octave, step) = (bucket as u32 / STEPS, bucket as u64 % STEPS as u64);
    (STEPS as u64 + step) << octave..(STEPS as u64 + step + 1) << octave
}

/// See the module's documentation.
#[repr(C)]
pub struct Timings {
    /// Every event.
    pub count: Gauge,
    /// The sum of the short events in the buckets, and of the long ones.
    pub sums: [Gauge; 2],
    /// The longest of them.
    pub longest: Gauge,
    /// How many events tracing disturbed, and their sum.
    pub disturbed: [Gauge; 2],
    /// The events that were kept, by length.
    pub buckets: [Gauge; BUCKETS],
}

impl Timings {
    /// Counts an event of `length`, which tracing may have lengthened by `disturbance`.
    #[inline]
    pub fn note(&self, length: u64, disturbance: u64, in_timing_phase: bool) {
        self.count.add(1);
        if disturbance > length / 16 {
            self.disturbed[0].add(1);
            self.disturbed[1].add(length);
        } else if in_timing_phase || length >= LONG {
            let length = length.max(STEPS.into());
            let octave = length.ilog2() - STEPS.ilog2();
            let bucket = (octave * STEPS + (length >> octave) as u32 % STEPS) as usize;
            self.buckets[bucket.min(BUCKETS - 1)].add(1);
            self.sums[usize::from(length >= LONG)].add(length);
            self.longest.set(self.longest.get().max(length));
        }
    }
}
