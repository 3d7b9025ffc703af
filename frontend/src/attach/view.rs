//! The live view: a table of the busiest locks, redrawn in place on standard error each second.
//!
//! Counts come from the board. Waiting is sampled from `/proc`, which costs the target nothing.

use super::target;
use crate::board::SharedBoard;
use crate::names::Names;
use crate::report::ticks;
use nix::unistd::Pid;
use sle_abi::board::{Counts, LockReport};
use sle_abi::catalogue::Family;
use sle_abi::journal::Place;
use sle_stm::abort::Abort;
use sle_stm::policy::Way;
use std::collections::HashMap;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(1);
const NAME_WIDTH: usize = 34;
/// The lines that are not rows: the summary, the headings, and the one that the cursor rests on.
const OTHER_LINES: usize = 3;

/// One lock's counters at one moment.
#[derive(Clone, Copy, Default)]
struct Totals {
    elided: u64,
    locked: u64,
    aborts: [u64; Abort::ALL.len()],
}

impl Totals {
    fn of(report: &LockReport) -> Self {
        let sum = |counter: &dyn Fn(&Counts) -> &AtomicU64| {
            report.counts.iter().map(|counts| counter(counts).load(Relaxed)).fold(0, u64::wrapping_add)
        };
        Self {
            elided: sum(&|counts| &counts.elided),
            locked: sum(&|counts| &counts.fell_back)
                .wrapping_add(sum(&|counts| &counts.paused))
                .wrapping_add(sum(&|counts| &counts.ran_ahead)),
            aborts: std::array::from_fn(|reason| sum(&|counts| &counts.aborts[reason])),
        }
    }
}

/// One lock over one period. Rates are for a second.
struct Row {
    name: String,
    elided: f64,
    locked: f64,
    /// Whether `locked` comes from the policy's last measurement.
    estimated: bool,
    waiting: f64,
    aborts: Vec<(&'static str, f64)>,
}

/// `1234567` as `1.2M`.
fn brief(number: f64) -> String {
    match [(1e9, 'G'), (1e6, 'M'), (1e3, 'k')].into_iter().find(|&(unit, _)| number >= unit) {
        Some((unit, letter)) => format!("{:.1}{letter}", number / unit),
        None => format!("{number:.0}"),
    }
}

fn share(elided: f64, locked: f64) -> String {
    if elided + locked > 0.0 { format!("{:.1}%", 100.0 * elided / (elided + locked)) } else { "-".to_owned() }
}

fn columns([name, sections, waiting, elided, aborts]: [&str; 5]) -> String {
    format!("{name:NAME_WIDTH$.NAME_WIDTH$} {sections:>10} {waiting:>7} {elided:>7}  {aborts}")
}

impl Row {
    fn line(&self) -> String {
        let sections = format!("{}{}", if self.estimated { "~" } else { "" }, brief(self.elided + self.locked));
        let aborts: Vec<String> =
            self.aborts.iter().map(|(reason, rate)| format!("{} {reason}", brief(*rate))).collect();
        columns([
            &self.name,
            &sections,
            &format!("{:.1}", self.waiting),
            &share(self.elided, self.locked),
            &aborts.join(", "),
        ])
    }
}

/// The terminal's width and height.
fn window() -> (usize, usize) {
    terminal_size::terminal_size_of(std::io::stderr())
        .map_or((80, 24), |(width, height)| (width.0.into(), height.0.into()))
}

/// The futex that a thread is asleep on, if any.
fn futex_of(process: Pid, thread: Pid) -> Option<u64> {
    let call = std::fs::read_to_string(format!("/proc/{process}/task/{thread}/syscall")).ok()?;
    let address = call.strip_prefix(&format!("{} 0x", libc::SYS_futex))?.split(' ').next()?;
    u64::from_str_radix(address, 16).ok()
}

pub struct View<'a> {
    process: Pid,
    title: String,
    board: &'a SharedBoard,
    /// The names of locks, by their places.
    names: HashMap<u64, String>,
    /// When this period began on both clocks, and the counters then.
    began: (Instant, u64),
    totals: Vec<Totals>,
    unlocks: u64,
    /// The futex of each thread found asleep in this period, and the number of looks.
    sleepers: Vec<u64>,
    looks: u32,
    lines_drawn: usize,
}

impl<'a> View<'a> {
    pub fn new(process: Pid, board: &'a SharedBoard) -> Self {
        let mut view = Self {
            process,
            title: format!("{} ({process})", target::name(process)),
            board,
            names: HashMap::new(),
            began: (Instant::now(), ticks()),
            totals: vec![Totals::default(); board.locks.len() + 1],
            unlocks: 0,
            sleepers: Vec::new(),
            looks: 0,
            lines_drawn: 0,
        };
        view.draw("attached", &[]);
        view
    }

    /// Takes a sample, and redraws if the period is over.
    pub fn tick(&mut self) {
        self.sleepers
            .extend(target::threads(self.process).into_iter().filter_map(|thread| futex_of(self.process, thread)));
        self.looks += 1;
        let (began, now) = (self.began, (Instant::now(), ticks()));
        if now.0 - began.0 < PERIOD {
            return;
        }
        let seconds = (now.0 - began.0).as_secs_f64();
        let unlocks = self.board.locked.iter().map(|shard| shard.0.load(Relaxed)).fold(0, u64::wrapping_add);
        let locked = unlocks.wrapping_sub(std::mem::replace(&mut self.unlocks, unlocks)) as f64 / seconds;
        let mut rows = self.rows(seconds, now.1.saturating_sub(began.1) as f64 / seconds, locked);
        rows.sort_by(|a, b| (b.elided + b.locked).total_cmp(&(a.elided + a.locked)));
        let elided: f64 = rows.iter().map(|row| row.elided).sum();
        self.draw(&format!("{} sections/s, {} elided", brief(elided + locked), share(elided, locked)), &rows);
        (self.began, self.looks) = (now, 0);
        self.sleepers.clear();
    }

    /// `unlocks` is the rate of real unlocks in the whole process.
    fn rows(&mut self, seconds: f64, ticks_a_second: f64, unlocks: f64) -> Vec<Row> {
        let (board, names, mut rows) = (self.board, std::cell::LazyCell::new(|| Names::new(self.board)), Vec::new());
        for (report, before) in board.locks.iter().chain([&board.other_locks]).zip(&mut self.totals) {
            let now = Totals::of(report);
            let before = std::mem::replace(before, now);
            let (place, family) = (report.lock.load(Relaxed), Family::from_index(report.family.load(Relaxed)));
            if place == 0 && now.elided == before.elided && now.locked == before.locked {
                continue;
            }
            let rate = |now: u64, before: u64| now.wrapping_sub(before) as f64 / seconds;
            let (elided, counted) = (rate(now.elided, before.elided), rate(now.locked, before.locked));
            // Sections of a lock that lost its trial never enter the runtime, and are not counted.
            let champion = Way::from_index(report.champion.load(Relaxed));
            let pace = report.ways[champion as usize].paces[0].load(Relaxed);
            let resting = (16.0 * ticks_a_second / pace.max(1) as f64).min(unlocks);
            let estimated = pace != 0 && !champion.translates() && resting > elided + counted;
            let mut aborts: Vec<_> = Abort::ALL
                .iter()
                .map(|&reason| (reason.name(), rate(now.aborts[reason as usize], before.aborts[reason as usize])))
                .collect();
            aborts.retain(|&(_, rate)| rate > 0.0);
            aborts.sort_by(|a, b| b.1.total_cmp(&a.1));
            // A reader-writer lock has its futexes in its first four words.
            let (address, size) = (report.address.load(Relaxed), if family == Some(Family::RwLock) { 16 } else { 4 });
            let asleep = self.sleepers.iter().filter(|futex| futex.wrapping_sub(address) < size).count();
            let name = self.names.entry(place).or_insert_with(|| match place {
                0 => "other locks".to_owned(),
                _ => format!("{} {}", family.map_or("lock", Family::name), names.variable(Place(place)))
                    .replace(char::is_control, "?"),
            });
            let (locked, waiting) = (if estimated { resting } else { counted }, asleep as f64 / f64::from(self.looks));
            rows.push(Row { name: name.clone(), elided, locked, estimated, waiting, aborts });
        }
        rows
    }

    fn draw(&mut self, summary: &str, rows: &[Row]) {
        // SAFETY: the calls take plain numbers.
        let (foreground, ours) = unsafe { (libc::tcgetpgrp(libc::STDERR_FILENO), libc::getpgrp()) };
        // In the background, the screen is somebody else's.
        if foreground > 0 && foreground != ours {
            self.lines_drawn = 0;
            return;
        }
        let (width, height) = window();
        let mut lines = vec![
            format!("sle-run: {}: {summary}; Ctrl-C detaches", self.title),
            columns(["LOCK", "SECTIONS/S", "WAITING", "ELIDED", "ABORTS/S"]),
        ];
        lines.extend(rows.iter().take(height.saturating_sub(OTHER_LINES)).map(Row::line));
        if rows.is_empty() {
            lines.push("No lock has been contended enough to try yet.".to_owned());
        }
        // Up to the last frame, and erase from there down.
        let mut frame = if self.lines_drawn > 0 { format!("\x1b[{}F\x1b[J", self.lines_drawn) } else { String::new() };
        for (number, line) in lines.iter().enumerate() {
            let (on, off) =
                if number == 1 && crate::wants_colour(&std::io::stderr()) { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
            frame += &format!("{on}{:.width$}{off}\n", line.trim_end(), width = width - 1);
        }
        self.lines_drawn = lines.len();
        let _ = std::io::stderr().write_all(frame.as_bytes());
    }
}
