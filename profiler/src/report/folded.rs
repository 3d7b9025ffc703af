//! Folded stacks, as `flamegraph.pl`, inferno and speedscope read them: a line for each stack, with
//! its functions from the outermost and the nanoseconds that threads waited there.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Write};

use super::names;
use super::units::nanoseconds;
use crate::profile::{Profile, Site};

/// Writes the stacks in order of name. Those that differ only in their lines become one.
pub fn write(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    // The format has no way to escape its separator, which Rust's `[u8; 4]` holds.
    let label = |site| (site, names::printable(&names::frame(site)).replace(';', ","));
    let sites = profile.frames.iter().chain(profile.sections.iter().map(|section| &section.site));
    let labels: HashMap<&Site, String> = sites.map(label).collect();

    let mut stacks = BTreeMap::<Vec<&str>, f64>::new();
    for stack in &profile.stacks {
        *stacks.entry(names::calls(profile, stack).map(|site| &*labels[site]).collect()).or_default() += stack.seconds;
    }
    let mut out = BufWriter::new(out);
    for (calls, seconds) in stacks {
        for (depth, call) in calls.iter().enumerate() {
            write!(out, "{}{call}", if depth == 0 { "" } else { ";" })?;
        }
        writeln!(out, " {}", nanoseconds(seconds))?;
    }
    out.flush()
}
