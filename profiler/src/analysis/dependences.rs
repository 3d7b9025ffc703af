//! Dependence density, after equations 5.1 and 5.2 of Roy's dissertation on software lock elision.
//!
//! A *task* is one traced execution. Two depend on each other if either needs bytes that the other
//! writes. A task's density is the share of the tasks in its window that it depends on, weighted by their
//! lengths. The window holds one task from each other thread that uses the same lock: its latest, or,
//! once that has been used, an earlier one. So a thread that is descheduled is still fairly represented,
//! and one that has stopped using the lock drops out.

use sle_abi::recording::Word;
use std::collections::{HashMap, VecDeque};

/// The most threads in a window.
const THREADS: usize = 16;
/// The most tasks that are kept for a thread at a lock, and the most units in all but the latest.
const HISTORY: usize = 32;
const HISTORY_UNITS: usize = 1 << 14;
/// A thread drops out when each of its tasks has been used this often.
const USES: usize = 4;
/// The most addresses that are blamed for one pair of tasks.
const BLAMED: usize = 8;

/// What a task did with one unit of memory, or with one word if units are smaller.
#[derive(Clone, Copy)]
struct Unit {
    number: u64,
    word: Word,
}

/// See the module's documentation.
pub struct Task {
    tally: usize,
    length: f64,
    /// Both by number.
    needs: Vec<Unit>,
    writes: Vec<Unit>,
    /// Whether it has had a window yet.
    scored: bool,
}

/// `mask` with every unit of `size` bytes that it touches filled in.
fn widened(mask: u8, size: u64) -> u8 {
    let size = size.min(8) as usize;
    let units = (0..8).step_by(size).map(|shift| (u8::MAX >> (8 - size)) << shift);
    units.filter(|unit| mask & unit != 0).sum()
}

impl Task {
    /// A task of `length` accesses to `words`, for the tally with this index.
    pub fn new(tally: usize, length: u64, words: impl Iterator<Item = Word> + Clone, granularity: u64) -> Self {
        let units = |keep: fn(&Word) -> bool| {
            let unit = |word: Word| Unit {
                number: word.address / granularity.max(8),
                word: Word {
                    needed: widened(word.needed, granularity),
                    written: widened(word.written, granularity),
                    ..word
                },
            };
            let mut units: Vec<Unit> = words.clone().filter(keep).map(unit).collect();
            units.sort_unstable_by_key(|unit| (unit.number, !unit.word.inspected));
            units.dedup_by_key(|unit| unit.number);
            units
        };
        let (needs, writes) = (units(|word| word.needed != 0), units(|word| word.written != 0));
        Self { tally, length: length.max(1) as f64, needs, writes, scored: false }
    }

    /// The words that this task writes and `reader` needs, with whether it does more than add to each.
    fn flows_to<'a>(&'a self, reader: &'a Self) -> impl Iterator<Item = (Word, bool)> {
        self.writes.iter().filter_map(|write| {
            let need = reader.needs[reader.needs.binary_search_by_key(&write.number, |need| need.number).ok()?].word;
            (need.needed & write.word.written != 0).then_some((write.word, need.inspected))
        })
    }

    fn score<'a>(&self, window: impl Iterator<Item = &'a Self>) -> Option<Score> {
        let (mut lengths, mut total, mut pairs) = ([0.0; 2], 0.0, Vec::new());
        for other in window {
            let mut flows: Vec<(Word, bool)> = self.flows_to(other).chain(other.flows_to(self)).collect();
            total += other.length;
            if !flows.is_empty() {
                flows.sort_by_key(|&(_, inspected)| !inspected);
                lengths[0] += other.length;
                lengths[1] += if flows[0].1 { other.length } else { 0.0 };
                pairs.push(
                    flows
                        .iter()
                        .take(BLAMED)
                        .map(|(word, _)| (word.address + u64::from(word.written.trailing_zeros() % 8), word.writer))
                        .collect(),
                );
            }
        }
        (total > 0.0).then(|| Score { densities: lengths.map(|length| length / total), pairs })
    }
}

/// What a task's window showed.
pub struct Score {
    /// Its density, and the same without the counts that tasks only add to, over which elided
    /// sections do not conflict.
    pub densities: [f64; 2],
    /// For each task that it depends on, some of the addresses and the instructions that wrote them.
    pub pairs: Vec<Vec<(u64, u64)>>,
}

/// One thread's latest tasks at one lock, newest first.
struct History {
    thread: usize,
    tasks: VecDeque<Task>,
    /// How many windows it has been in since the newest.
    uses: usize,
}

/// The windows of all locks, by address space and lock. Threads are in order of their latest tasks.
#[derive(Default)]
pub struct Windows(HashMap<(u64, u64), Vec<History>>);

impl Windows {
    /// Adds a task, and tells `scored` of each task, by its tally, that thereby gets a window.
    pub fn add(&mut self, lock: (u64, u64), thread: usize, mut task: Task, mut scored: impl FnMut(usize, Score)) {
        let others = self.0.entry(lock).or_default();
        let own = others.iter().position(|history| history.thread == thread).map(|at| others.remove(at));
        others.retain(|history| history.uses < USES * history.tasks.len());
        others.drain(..others.len().saturating_sub(THREADS - 1));
        if let Some(score) = task.score(others.iter().map(|history| &history.tasks[history.uses % history.tasks.len()]))
        {
            task.scored = true;
            scored(task.tally, score);
        }
        for history in others.iter_mut() {
            let at = history.uses % history.tasks.len();
            let partner = &mut history.tasks[at];
            history.uses += 1;
            if !std::mem::replace(&mut partner.scored, true) {
                partner.score([&task].into_iter()).into_iter().for_each(|score| scored(partner.tally, score));
            }
        }
        let mut tasks = own.map(|history| history.tasks).unwrap_or_default();
        let mut units = 0;
        tasks.truncate(HISTORY - 1);
        tasks.retain(|task| {
            units += task.needs.len() + task.writes.len();
            units <= HISTORY_UNITS
        });
        tasks.push_front(task);
        others.push(History { thread, tasks, uses: 0 });
    }
}

/// Equation 5.3: how many of `threads` could be in sections at once.
pub fn predicted_threads(density: f64, threads: usize) -> f64 {
    (0..threads.max(1)).map(|others| (1.0 - density).powi(others as i32)).sum()
}
