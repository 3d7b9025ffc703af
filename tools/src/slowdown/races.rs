//! Two workloads under the race detector, and built for ThreadSanitizer. Each also comes with a tenth of its
//! work, which slow peers can get through.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Row;
use crate::job::Runner;
use crate::process::Process;

const HEADER: &str = include_str!("../../../corpus/workloads/workload.h");
/// Each one's name, its source, and the text in that which sets its work.
const WORKLOADS: [(&str, &str, &str); 2] = [
    ("tree", include_str!("../../../corpus/workloads/tree.c"), "OPERATIONS = "),
    ("reserve", include_str!("../../../corpus/workloads/reserve.c"), "BOOKINGS = "),
];
const SIZES: [(&str, &str); 2] = [("tenth", " / 10"), ("whole", "")];

fn divided(source: &str, constant: &str, division: &str) -> Result<String> {
    let (before, rest) = source.split_once(constant).with_context(|| format!("a workload lacks {constant:?}"))?;
    let (number, after) = rest.split_at(rest.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(0));
    ensure!(!number.is_empty(), "{constant:?} is not followed by a number");
    Ok([before, constant, number, division, after].concat())
}

pub fn rows(runner: &Runner, threads: u32) -> Result<Vec<Row>> {
    let (folder, threads, mut rows) = (runner.workshop.path(), threads.to_string(), Vec::new());
    fs::write(folder.join("workload.h"), HEADER)?;
    for (size, division) in SIZES {
        for (name, source, constant) in WORKLOADS {
            let [file, plain, sanitised] = [".c", "", "-tsan"].map(|end| format!("./{name}-{size}{end}"));
            fs::write(folder.join(&file), divided(source, constant, division)?)?;
            for (program, flags) in [(&plain, &[][..]), (&sanitised, &["-fsanitize=thread"])] {
                let mut compiler = Command::new("gcc");
                compiler.current_dir(folder).args(["-O2", "-g", "-pthread", &file, "-o", program]).args(flags);
                Process::run(&mut compiler, runner.limit).context("cannot compile; Debian's gcc is needed")?;
            }
            let row = Row::new(&format!("{name}, {size}"), [folder.join(plain).into_os_string(), (&threads).into()]);
            let mut row = row.under_ours(runner, "races").under_ours(runner, "races --full");
            // It cannot start where addresses are randomised as widely as recent kernels do.
            let line = ["setarch", "-R", &sanitised, &threads].map(Into::into);
            row.contenders.push(("ThreadSanitizer".to_owned(), line.into()));
            rows.push(row);
        }
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_work_of_each_workload_can_be_divided() {
        for (_, source, constant) in WORKLOADS {
            assert!(divided(source, constant, " / 10").unwrap().contains("000 / 10"));
        }
    }
}
