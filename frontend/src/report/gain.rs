//! Whether `sle-run` has helped, by about how much, and by which way: the opening sentence of `--stats`.
//!
//! The estimate is the policy's own. It times each way against the plain lock in short trials, and takes the ratio to
//! hold until the next one.

use serde::Serialize;
use sle_abi::board::LockReport;
use sle_stm::policy::Way;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

/// Trials cannot tell a smaller difference from noise.
const NOTICEABLE: f64 = 0.04;

/// The name of `way` in the JSON and on the command line.
pub const fn name_of(way: Way) -> &'static str {
    match way {
        Way::Lock => "lock",
        Way::Poll => "polling",
        Way::RunAhead => "run-ahead",
        Way::Elide => "elision",
    }
}

#[derive(Serialize)]
pub struct Gain {
    /// The time that the run would have taken with plain locks, over what it took. Unknown without a trial.
    speed_up: Option<f64>,
    /// The way that saved most, or `lock`.
    way: &'static str,
    #[serde(skip)]
    best: Way,
    #[serde(skip)]
    is_automatic: bool,
}

/// Whether the plain lock has lost often enough for that not to be chance, as it may be when sections differ widely.
fn has_beaten_lock(report: &LockReport) -> bool {
    let [lost, won] = report.ways[Way::Lock as usize].verdicts.each_ref().map(|count| count.load(Relaxed));
    lost > won.saturating_mul(3) / 2 + 1
}

impl Gain {
    /// For a run of so many ticks. Locks that are busy at the same time delay the same threads, so only the best one's
    /// saving counts, and every loss.
    pub fn estimate(reports: &[&LockReport], ticks: u64, is_automatic: bool) -> Self {
        let saved_by = |report: &LockReport, way: Way| report.ways[way as usize].saved.load(Relaxed) as f64;
        let saved = |report: &LockReport| Way::ALL.iter().map(|&way| saved_by(report, way)).sum::<f64>();
        let was_tried = reports.iter().any(|report| report.ways.iter().any(|way| way.paces[0].load(Relaxed) != 0));
        let lost: f64 = reports.iter().map(|report| saved(report).min(0.0)).sum();
        let (mut best, mut most) = (Way::Lock, 0.0);
        for report in reports.iter().filter(|report| has_beaten_lock(report)) {
            if saved(report) > most {
                most = saved(report);
                best = Way::ALL.into_iter().max_by_key(|&way| saved_by(report, way) as i64).unwrap_or_default();
            }
        }
        let speed_up = was_tried.then(|| (1.0 + (most + lost) / ticks.max(1) as f64).max(0.01));
        if speed_up.is_none_or(|speed_up| speed_up < 1.0 + NOTICEABLE) {
            best = Way::Lock;
        }
        Self { speed_up, way: name_of(best), best, is_automatic }
    }
}

impl fmt::Display for Gain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let means = match self.best {
            Way::Lock => "",
            Way::Poll => "having waiters poll a lock",
            Way::RunAhead => "running sections ahead of their lock",
            Way::Elide => "eliding a lock",
        };
        match self.speed_up {
            _ if !self.is_automatic => {
                f.write_str("Whether it helped is unknown, since only --elide=auto times the locks.")
            }
            None => f.write_str("It did not help, since no lock that it recognises was contended enough to try."),
            Some(speed_up) if self.best != Way::Lock => {
                let digits = if speed_up < 1.15 { 2 } else { 1 };
                write!(f, "It helped: the program ran about {speed_up:.digits$} times as fast, by {means}.")
            }
            Some(speed_up) if speed_up < 1.0 - NOTICEABLE => {
                write!(f, "It did not help: its trials cost the program about {:.0}%.", 100.0 * (1.0 - speed_up))
            }
            Some(_) => f.write_str("It did not help: the program ran about as fast as with its own locks."),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A lock that has had a trial, with what each way saved.
    fn report(saved: [i64; 4]) -> Box<LockReport> {
        // SAFETY: all zeroes is an empty report.
        let report: Box<LockReport> = unsafe { Box::new_zeroed().assume_init() };
        report.ways[0].paces[0].store(1, Relaxed);
        report.ways[0].verdicts[0].store(2, Relaxed);
        report.ways.iter().zip(saved).for_each(|(way, saved)| way.saved.store(saved, Relaxed));
        report
    }

    fn sentence(locks: &[[i64; 4]]) -> String {
        let reports: Vec<_> = locks.iter().map(|&saved| report(saved)).collect();
        Gain::estimate(&reports.iter().map(Box::as_ref).collect::<Vec<_>>(), 1000, true).to_string()
    }

    #[test]
    fn the_best_lock_names_the_way_and_every_loss_counts() {
        assert_eq!(
            sentence(&[[0, 200, 0, 0], [0, 50, 700, -50], [0, 0, 0, -100]]),
            "It helped: the program ran about 1.6 times as fast, by running sections ahead of their lock."
        );
    }

    #[test]
    fn a_loss_and_a_tie_are_told_apart() {
        assert_eq!(sentence(&[[0, 10, 0, -110]]), "It did not help: its trials cost the program about 10%.");
        assert!(sentence(&[[0, 20, 0, 0]]).contains("about as fast"));
        assert!(sentence(&[]).contains("no lock"));
    }
}
