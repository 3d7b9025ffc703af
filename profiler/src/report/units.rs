//! Numbers in the forms that reports show them in.

use crate::profile::Verdict;

/// Three significant digits of a value below 1000.
fn significant(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}

/// A time, such as "1.25 ms".
pub fn duration(seconds: f64) -> String {
    match seconds {
        0.0 => "0 s".to_owned(),
        ..999.5e-9 => format!("{:.0} ns", seconds * 1e9),
        ..999.5e-6 => format!("{} µs", significant(seconds * 1e6)),
        ..999.5e-3 => format!("{} ms", significant(seconds * 1e3)),
        _ => format!("{} s", significant(seconds)),
    }
}

/// A count in five columns, such as "9999" or "12.3k".
pub fn count(count: u64) -> String {
    if count < 10_000 {
        return count.to_string();
    }
    let mut value = count as f64 / 1e3;
    for prefix in ['k', 'M', 'G', 'T', 'P'] {
        if value < 999.5 {
            return format!("{}{prefix}", significant(value));
        }
        value /= 1e3;
    }
    format!("{}E", significant(value))
}

/// A mean of counts, with a decimal only where it tells something.
pub fn mean(value: f64) -> String {
    if value < 99.95 { format!("{value:.1}") } else { count(value.round() as u64) }
}

/// A fraction as a percentage that shows zero only for nothing at all.
pub fn percent(fraction: f64) -> String {
    match fraction {
        0.0 => "0%".to_owned(),
        ..0.0005 => "<0.1%".to_owned(),
        ..0.9995 => format!("{:.1}%", fraction * 100.0),
        _ => format!("{:.0}%", fraction * 100.0),
    }
}

/// A count and its noun, such as "1 thread" or "2 threads".
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Whole nanoseconds, within the signed range that other tools keep them in.
pub fn nanoseconds(seconds: f64) -> u64 {
    ((seconds * 1e9).round() as i64).max(0).cast_unsigned()
}

/// A verdict as the saved file spells it.
pub fn verdict(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Elide => "elide",
        Verdict::Conflicts => "conflicts",
        Verdict::Uncontended => "uncontended",
        Verdict::TooShort => "too-short",
        Verdict::NeedsLock => "needs-lock",
    }
}
