//! The time that a program prints for itself, which can leave out its set-up.

use anyhow::{Context, Result, bail, ensure};

/// The first number after the first `marker`. It must be on the marker's line, or on the next if the
/// marker ends its line, so that a missing time is not made up from some later figure.
pub fn seconds(output: &str, marker: &str) -> Result<f64> {
    let Some((_, after)) = output.split_once(marker) else {
        bail!("it did not print {marker:?}; take the text for time-after from its output:\n{}", output.trim());
    };
    let line = after.trim_start().lines().next().unwrap_or("");
    let bytes = line.as_bytes();
    let is_one_of = |at: usize, set: &[u8]| bytes.get(at).is_some_and(|byte| set.contains(byte));
    let is_digit = |at: usize| bytes.get(at).is_some_and(u8::is_ascii_digit);
    let problem = |what: &str| format!("after {marker:?} it printed {line:?}, which {what}");

    let first_digit = bytes.iter().position(u8::is_ascii_digit);
    let mut start = first_digit.with_context(|| problem("has no number; check the text for time-after"))?;
    let mut end = start;
    // The last of a row of dots, as in "done...5", is no decimal point.
    if line[..start].ends_with('.') && !line[..start].ends_with("..") {
        start -= 1;
    }
    while is_digit(end) || (is_one_of(end, b".eE") && is_digit(end + 1)) {
        end += 1;
    }
    if is_one_of(end, b"eE") && is_one_of(end + 1, b"+-") && is_digit(end + 2) {
        end += 2;
        while is_digit(end) {
            end += 1;
        }
    }
    // Of 1,5 or 1:30 or 1m30s, the first part alone would be a wrong time.
    let goes_on = is_one_of(end, b",:hm") && is_digit(end + 1);
    let Some(seconds) = line[start..end].parse::<f64>().ok().filter(|_| !goes_on) else {
        bail!(problem("is not seconds written like 1.5; try LC_ALL=C, or leave out time-after"));
    };
    let is_positive = seconds.is_normal() && !line[..start].ends_with('-');
    ensure!(is_positive, problem("is not a time above zero; give the program more work"));
    Ok(seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_number_after_the_marker_is_the_time() {
        for rest in [" = 0.5", ": .5s, 7 more", "\n 0.5.", " é 5e-1", " 0.05E1", "...0.5\nTime 9"] {
            assert_eq!(seconds(&format!("2 threads\nTime{rest}\n"), "Time").unwrap(), 0.5, "{rest}");
        }
    }

    #[test]
    fn doubtful_times_are_refused() {
        for output in ["3", "T", "T nan\n3", "T 0.000", "T -1", "T 1,5", "T 1:30", "T 1m3s", "T 1.2.3", "T 1e999"] {
            assert!(seconds(output, "T").is_err(), "{output}");
        }
    }
}
