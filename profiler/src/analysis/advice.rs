//! The verdict on a section or a lock, and what to do about it.

use crate::profile::{Figures, Verdict};
use crate::report::units::{duration, percent};

/// Less waiting than this fraction, suffered or caused, is not worth removing.
const CONTENDED: f64 = 0.02;
/// The runtime pauses a section that falls back more often than this.
const OBSTRUCTED: f64 = 1.0 / 3.0;
/// From this density on, repeated attempts cost more than running in parallel gains.
const DEPENDENT: f64 = 0.25;
/// About what starting and committing a transaction costs, in seconds.
const SHORTEST: f64 = 100e-9;
/// With more stores than this, a section is quick only on page copies.
const MANY_STORES: f64 = 1000.0;

/// What the verdict needs besides the figures.
pub struct Evidence {
    /// The waiting suffered or caused, whichever is more, as a fraction.
    pub contention: f64,
    /// The dependence density without counts that are only added to.
    pub conflict_density: f64,
    /// Whether the lock is of a kind that is never elided.
    pub unsuitable: bool,
}

/// The first of these that holds decides: uncontended, needs the lock, conflicts, too short, elide.
pub fn judge(figures: &Figures, evidence: &Evidence) -> (Verdict, String) {
    let Evidence { contention, conflict_density, unsuitable } = *evidence;
    // A few holders that lost their cores must not make a short section look long.
    let mean = figures.hold.seconds / figures.hold.count.max(1) as f64;
    let hold = if figures.hold.p99 < 10.0 * SHORTEST { mean.min(figures.hold.p90) } else { mean };
    let obstructed: f64 = figures.obstacles.iter().map(|obstacle| obstacle.share).sum();
    let data = figures.conflicts.first().map_or("the data", |conflict| &conflict.variable);
    let (density, short) = (figures.dependence_density, hold < SHORTEST);
    let (verdict, advice) = match figures.obstacles.first() {
        _ if contention < CONTENDED => {
            (Verdict::Uncontended, "Threads hardly wait here. Leave it as it is.".to_owned())
        }
        _ if unsuitable => (
            Verdict::NeedsLock,
            "Robust, priority and process-shared locks are never elided. Hold it for less time, or use a plain lock."
                .to_owned(),
        ),
        Some(first) if obstructed > OBSTRUCTED => (
            Verdict::NeedsLock,
            format!(
                "{} of executions do what a transaction cannot, most often {} in {}. Move that out of the section.",
                percent(obstructed),
                first.meaning,
                first.site
            ),
        ),
        _ if conflict_density >= DEPENDENT || (short && density >= DEPENDENT) => (
            Verdict::Conflicts,
            format!(
                "{} of pairs of executions depend on each other, most often through {data}. Give each thread its own \
                 part of that, or update it less often.",
                percent(density)
            ),
        ),
        _ if short => (
            Verdict::TooShort,
            format!(
                "The lock is held for only {}, which is less than a transaction costs. Take it less often, or split it.",
                duration(hold)
            ),
        ),
        _ if figures.traced == 0 => {
            (Verdict::NeedsLock, "No execution was traced, so nothing says that they could run together.".to_owned())
        }
        _ => {
            let reason = if density >= DEPENDENT {
                format!("Executions only add to what they share ({data}), which elided sections can do together")
            } else if density == 0.0 {
                "No traced execution depended on another thread's".to_owned()
            } else {
                format!("Only {} of pairs of executions depend on each other", percent(density))
            };
            let option = if figures.write_ops > MANY_STORES { " --private-heap" } else { "" };
            (Verdict::Elide, format!("{reason}. Run the program under sle-run{option}."))
        }
    };
    (verdict, advice)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::Times;

    /// The verdict on an independent section with these holds in nanoseconds: mean, 90th and 99th percentile.
    fn verdict([mean, p90, p99]: [f64; 3], contention: f64, unsuitable: bool) -> Verdict {
        let hold = Times { count: 1, seconds: mean * 1e-9, p90: p90 * 1e-9, p99: p99 * 1e-9, ..Times::default() };
        judge(
            &Figures { hold, traced: 1, ..Figures::default() },
            &Evidence { contention, conflict_density: 0.0, unsuitable },
        )
        .0
    }

    #[test]
    fn a_section_is_too_short_despite_a_few_stalls() {
        assert_eq!(verdict([40.0, 60.0, 130.0], 0.3, false), Verdict::TooShort);
        assert_eq!(verdict([900.0, 60.0, 130.0], 0.3, false), Verdict::TooShort);
        assert_eq!(verdict([900.0, 60.0, 20_000.0], 0.3, false), Verdict::Elide);
    }

    #[test]
    fn an_unsuitable_lock_matters_only_if_it_is_contended() {
        assert_eq!(verdict([900.0; 3], 0.3, true), Verdict::NeedsLock);
        assert_eq!(verdict([900.0; 3], 0.01, true), Verdict::Uncontended);
    }
}
