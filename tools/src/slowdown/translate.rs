//! Ordinary single-threaded programs, from tight loops to interpreters.

use std::fs;

use anyhow::Result;

use super::Row;
use crate::input;
use crate::job::Runner;

const MIB: usize = 1 << 20;

const PYTHON: &str = "\
def main():
    total, latest = 0, {}
    for i in range(6_000_000):
        total = (total + i * i) % 1_000_003
        latest[i & 1023] = total
    print(total)
main()";

const PERL: &str = r#"my %h; $h{"k" . $_ % 5000} += $_ for 1 .. 6_000_000; print scalar(keys %h), " $h{k7}\n""#;

pub fn rows(runner: &Runner) -> Result<Vec<Row>> {
    for (name, size) in [("small", 2 * MIB), ("medium", 8 * MIB), ("large", 64 * MIB)] {
        fs::write(runner.workshop.path().join(name), input::text(size))?;
    }
    // Some peers do not search the path.
    let rows = [
        Row::new("gzip -9", ["/usr/bin/gzip", "-9", "-n", "-c", "medium"]),
        Row::new("xz", ["/usr/bin/xz", "-T1", "-c", "small"]),
        Row::new("sort", ["/usr/bin/sort", "--parallel=1", "-S1G", "large"]),
        Row::new("Python loop", ["/usr/bin/python3", "-c", PYTHON]),
        Row::new("Perl hash loop", ["/usr/bin/perl", "-e", PERL]),
        Row { is_start_up: true, ..Row::new("true", ["/usr/bin/true"]) },
    ];
    Ok(rows.into_iter().map(|row| row.under_ours(runner, "translate")).collect())
}
