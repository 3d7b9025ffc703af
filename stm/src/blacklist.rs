//! Which sections keep falling back, so that they go straight to the real lock for a while.
//!
//! Keys are compared whole, so a section is never paused for another's faults. The table is best
//! effort in the other direction only: when it is crowded or contended, a report may be lost.
//! A section with a clean record only reads the table.

use crate::sync::{AtomicU64, Line, Ordering, scatter};

#[cfg(not(loom))]
const SLOT_BITS: u32 = 10;
#[cfg(loom)]
const SLOT_BITS: u32 = 1;
const SLOTS: usize = 1 << SLOT_BITS;
const PROBES: usize = if SLOTS < 4 { 1 } else { 4 };
/// A fallback adds this to the score and a commit takes one off, so a section that falls back
/// more than once in three runs is paused.
const PENALTY: u64 = 2;
/// The first pause, in clock ticks: about a millisecond.
pub const FIRST_PAUSE: u64 = 1 << 21;
const DOUBLINGS: u64 = 11;

/// A lock as taken from one call site, or every lock taken from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    /// The return address of the lock call; never zero.
    pub site: u64,
    /// The lock's address, or zero for all of them.
    pub lock: u64,
}

impl Key {
    /// The key for every lock taken at `site`.
    pub const fn whole_site(site: u64) -> Self {
        Self { site, lock: 0 }
    }

    /// The score at which a pause starts. Many locks share a site, so it takes more evidence.
    const fn limit(self) -> u64 {
        if self.lock == 0 { 128 * PENALTY } else { 8 * PENALTY }
    }
}

/// What is known against a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    score: u64,
    /// How many pauses it has had since its score was last zero.
    pub pauses: u64,
    /// When the latest pause ends.
    pub until: u64,
}

/// A key and its record under a sequence lock.
#[derive(Default)]
struct Slot {
    sequence: AtomicU64,
    fields: [AtomicU64; 5],
}

impl Slot {
    /// The contents and the sequence number that they belong to, unless they are being changed.
    fn read(&self) -> Option<(Key, Record, u64)> {
        let sequence = self.sequence.load(Ordering::Acquire);
        let [site, lock, score, pauses, until] = self.fields.each_ref().map(|field| field.load(Ordering::Acquire));
        let stable = sequence.is_multiple_of(2) && self.sequence.load(Ordering::Acquire) == sequence;
        stable.then_some((Key { site, lock }, Record { score, pauses, until }, sequence))
    }

    /// Replaces the contents if they are still those of `sequence`.
    fn write(&self, sequence: u64, key: Key, record: Record) -> bool {
        let won = self.sequence.compare_exchange(sequence, sequence + 1, Ordering::Acquire, Ordering::Relaxed).is_ok();
        if won {
            for (field, value) in
                self.fields.iter().zip([key.site, key.lock, record.score, record.pauses, record.until])
            {
                field.store(value, Ordering::Release);
            }
            self.sequence.store(sequence + 2, Ordering::Release);
        }
        won
    }
}

/// See the module's documentation. All zeroes is an empty one.
pub struct Blacklist([Line<Slot>; SLOTS]);

impl Default for Blacklist {
    fn default() -> Self {
        Self(core::array::from_fn(|_| Line::default()))
    }
}

impl Blacklist {
    #[inline(always)]
    fn neighbourhood(&self, key: Key) -> impl Iterator<Item = &Slot> {
        let home = scatter(key.site ^ key.lock.rotate_left(23), SLOT_BITS);
        (0..PROBES).map(move |probe| &self.0[(home + probe) % SLOTS].0)
    }

    #[inline]
    fn find(&self, key: Key) -> Option<(&Slot, Record, u64)> {
        let used = self.neighbourhood(key).take_while(|slot| slot.sequence.load(Ordering::Relaxed) != 0);
        used.filter_map(|slot| Some((slot, slot.read()?)))
            .find_map(|(slot, (found, record, sequence))| (found == key).then_some((slot, record, sequence)))
    }

    /// A quick test that passes only if nothing stands against `key`, and for most such keys.
    #[inline(always)]
    pub fn is_spotless(&self, key: Key) -> bool {
        for Slot { sequence, fields: [_, _, score, ..] } in self.neighbourhood(key) {
            if sequence.load(Ordering::Relaxed) == 0 {
                break;
            }
            if score.load(Ordering::Relaxed) != 0 {
                return false;
            }
        }
        true
    }

    /// What stands against `key`, if anything does.
    #[inline]
    pub fn record(&self, key: Key) -> Option<Record> {
        self.find(key).map(|(_, record, _)| record).filter(|record| record.score > 0)
    }

    /// Notes a commit.
    pub fn credit(&self, key: Key) {
        if let Some((slot, record, sequence)) = self.find(key).filter(|(_, record, _)| record.score > 0) {
            let record =
                if record.score == 1 { Record::default() } else { Record { score: record.score - 1, ..record } };
            slot.write(sequence, key, record);
        }
    }

    /// Notes a fallback at time `now`, and says whether it began a pause.
    pub fn blame(&self, key: Key, now: u64) -> bool {
        self.add(key, PENALTY, now)
    }

    /// Pauses `key` on evidence from elsewhere.
    pub fn condemn(&self, key: Key, now: u64) -> bool {
        self.add(key, key.limit(), now)
    }

    fn add(&self, key: Key, penalty: u64, now: u64) -> bool {
        let Some((slot, mut record, sequence)) = self.find(key).or_else(|| self.make_room(key, now)) else {
            return false;
        };
        record.score += penalty;
        let pauses = record.score >= key.limit() && record.until <= now;
        if pauses {
            record.until = now + (FIRST_PAUSE << record.pauses.min(DOUBLINGS));
            record.pauses += 1;
        }
        // After a pause, two more fallbacks start the next.
        record.score = record.score.min(key.limit() - if pauses { 2 * PENALTY } else { 0 });
        slot.write(sequence, key, record) && pauses
    }

    /// The first slot with the least to lose, among those that are not pausing anything.
    fn make_room(&self, key: Key, now: u64) -> Option<(&Slot, Record, u64)> {
        let slots = self.neighbourhood(key).filter_map(|slot| Some((slot, slot.read()?)));
        let (slot, (_, _, sequence)) =
            slots.filter(|(_, (_, record, _))| record.until <= now).min_by_key(|(_, (_, record, _))| record.score)?;
        Some((slot, Record::default(), sequence))
    }
}
