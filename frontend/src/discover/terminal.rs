//! The report on standard error.

use super::Findings;
use super::regions::Region;
use super::score::{Accuracy, Coverage, Score};

/// The JSON file has the rest.
const REGIONS_SHOWN: usize = 10;

fn share(part: u64, whole: u64) -> String {
    format!("{part} of {whole} ({:.0}%)", 100.0 * part as f64 / whole.max(1) as f64)
}

fn region_lines(rank: usize, region: &Region) -> String {
    let state = match (region.unlocked, region.protected, region.suggested) {
        (true, ..) => "NO LOCK",
        (_, true, _) => "protected",
        (_, _, true) => "NO COMMON LOCK",
        _ => "shared",
    };
    let subject = match (&region.variable, &region.allocation) {
        (Some(variable), _) => variable.clone(),
        (_, Some(site)) => format!("a block allocated in {site}"),
        _ => "memory of unknown origin".to_owned(),
    };
    format!("{rank:>4}  {state}: {subject}\n      from {}\n      to   {}\n", region.start, region.end)
}

fn score_lines(score: &Score) -> String {
    let coverage = |what: &str, coverage: &Coverage| {
        let Coverage { full, overlapped, partial, uncovered } = *coverage;
        let covered = share(coverage.covered(), coverage.covered() + uncovered);
        format!("  {what} covered: {covered}; fully {full}, with overlap {overlapped}, partly {partial}\n")
    };
    let accuracy = |what: &str, accuracy: &Accuracy| {
        let Accuracy { inside, partly_inside, outside } = *accuracy;
        format!(
            "  {what} outside real sections: {}; inside {inside}, partly {partly_inside}\n",
            share(outside, accuracy.total())
        )
    };
    [
        "sle-run: against the real locks\n".to_owned(),
        coverage("static sections", &score.sections),
        coverage("their executions", &score.executions),
        coverage("sections whose locks one thread takes", &score.unshared_sections),
        accuracy("suggestions", &score.suggestions),
        accuracy("regions on shared objects", &score.shared_regions),
    ]
    .concat()
}

pub fn text(findings: &Findings, with_score: bool) -> String {
    let mut text = format!("sle-run: locks that no symbol names: {}\n", findings.locks.len());
    for (rank, lock) in (1..).zip(&findings.locks) {
        let standing =
            lock.obstacle.as_ref().map_or("can be elided".to_owned(), |why| format!("not elided, since {why}"));
        text += &format!("{rank:>4}  {} lock, acquisitions: {}; {standing}\n", lock.protocol, lock.acquisitions);
        let others = |sites: usize| if sites > 1 { format!(", and {} more", sites - 1) } else { String::new() };
        text += &format!("      taken in    {}{}\n", lock.acquire, others(lock.acquires.len()));
        text += &format!("      released in {}{}\n", lock.release, others(lock.releases.len()));
    }
    let unprotected = findings.regions.iter().filter(|region| region.suggested && !region.protected).count();
    text += &format!(
        "sle-run: regions that ought to be atomic: {}, of which unprotected: {unprotected}\n",
        findings.regions.len()
    );
    text.extend((1..).zip(&findings.regions).take(REGIONS_SHOWN).map(|(rank, region)| region_lines(rank, region)));
    if findings.regions.len() > REGIONS_SHOWN {
        text += &format!("      and {} more, which --json lists\n", findings.regions.len() - REGIONS_SHOWN);
    }
    text.extend(with_score.then(|| score_lines(&findings.score)));
    // Names come from the program's file.
    text.replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}")
}
