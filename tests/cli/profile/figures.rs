//! Footprints, densities, times, counts and verdicts.

use sle_profiler::profile::{Activity, Figures, Profile, Verdict};

use super::{build, line_of, profile_of, section};

fn footprint(profile: &Profile, function: &str) -> [f64; 4] {
    let figures = &section(profile, function).figures;
    [figures.read_ops, figures.read_locations, figures.write_ops, figures.write_locations]
}

#[test]
fn footprints_are_exact() {
    for level in ["-O0", "-O2"] {
        let (profile, _) = profile_of(&[], &build("footprint.c").flags([level]).compile(), &[]);
        assert_eq!(footprint(&profile, "scattered"), [20.0, 10.0, 3.0, 3.0], "{level}");
        assert_eq!(footprint(&profile, "copied"), [32.0; 4], "{level}");
        assert_eq!(footprint(&profile, "outer"), [0.0, 0.0, 3.0, 3.0], "{level}");
        assert_eq!(footprint(&profile, "inner"), [0.0, 0.0, 1.0, 1.0], "{level}");
        assert_eq!(footprint(&profile, "vast"), [50_000.0, 2000.0, 0.0, 0.0], "{level}");
        assert_eq!(footprint(&profile, "once"), [1.0; 4], "{level}");
        let Figures { acquisitions, hold, verdict, .. } = section(&profile, "once").figures;
        assert!(acquisitions == 1 && hold.seconds > 0.0 && verdict == Verdict::Uncontended, "{level}");
    }
}

#[test]
fn reads_follow_the_depth_of_a_tree() {
    for depth in [3, 14] {
        let (profile, _) = profile_of(&[], &build("depth.c").compile(), &[&depth.to_string()]);
        assert_eq!(footprint(&profile, "look_up"), [depth.into(), depth.into(), 0.0, 0.0]);
    }
}

#[test]
fn phases_decide_how_much_is_traced() {
    let traced = |phases| {
        let (profile, _) = profile_of(&["--phases", phases], &build("depth.c").compile(), &[]);
        section(&profile, "look_up").figures.traced
    };
    assert_eq!(traced("700,100,0,100"), 0);
    assert!((20..50).contains(&traced("5000,0,100,0")));
    assert!(traced("1,0,1000,0") >= 900);
}

fn density(options: &[&str], mode: &str) -> (Profile, Figures) {
    let (profile, _) = profile_of(options, &build("density.c").compile(), &[mode]);
    let figures = section(&profile, "work").figures.clone();
    (profile, figures)
}

#[test]
fn independent_sections_should_be_elided() {
    let (profile, figures) = density(&[], "never");
    assert_eq!((figures.dependence_density, figures.verdict), (0.0, Verdict::Elide), "{figures:?}");
    assert!(figures.conflicts.is_empty() && profile.overall.predicted_threads == 2.0, "{figures:?}");
}

#[test]
fn sections_that_meet_half_the_time_have_half_the_density() {
    let (profile, figures) = density(&[], "half");
    assert!((0.3..0.7).contains(&figures.dependence_density), "{figures:?}");
    assert!((1.3..1.7).contains(&profile.overall.predicted_threads), "{:?}", profile.overall);
}

#[test]
fn a_conflict_names_its_variable_and_its_writer() {
    let (_, figures) = density(&[], "always");
    assert!(figures.dependence_density > 0.999 && figures.verdict == Verdict::Conflicts, "{figures:?}");
    let conflict = &figures.conflicts[0];
    assert_eq!((&*conflict.variable, conflict.writers[0].line), ("table", line_of("density.c", "The write.")));
}

#[test]
fn a_conflict_in_the_heap_names_its_allocation() {
    let conflict = &density(&[], "heap").1.conflicts[0];
    assert_eq!(conflict.variable, "heap block of 48 bytes");
    assert_eq!(conflict.allocated_at.as_ref().unwrap().line, line_of("density.c", "The allocation."));
}

#[test]
fn a_count_that_is_only_added_to_does_not_stop_elision() {
    let (_, figures) = density(&[], "count");
    assert!(figures.dependence_density > 0.999 && figures.verdict == Verdict::Elide, "{figures:?}");
}

#[test]
fn granularity_decides_whether_neighbours_conflict() {
    let at = |bytes, mode| density(&["--granularity", bytes], mode).1.dependence_density.round();
    assert_eq!(
        [at("4", "neighbours"), at("8", "neighbours"), at("64", "never"), at("4096", "never")],
        [0.0, 1.0, 0.0, 1.0]
    );
}

#[test]
fn a_system_call_needs_the_lock() {
    let (_, figures) = density(&[], "output");
    assert_eq!((figures.verdict, &*figures.obstacles[0].reason), (Verdict::NeedsLock, "system_call"), "{figures:?}");
    assert!(figures.obstacles[0].share > 0.999, "{figures:?}");
}

/// The program's own clock says what to expect, so a busy machine changes nothing. A traced hold is
/// estimated from the others, which the wide margin allows for.
#[test]
fn holds_and_waits_of_each_kind_are_kept_apart() {
    let (profile, measured) = profile_of(&[], &build("waits.c").compile(), &[]);
    let of = |function| &section(&profile, function).figures;
    let (hog, victim, reader, sleeper) = (of("hog"), of("victim"), of("reader"), of("sleeper"));
    for (reported, measured) in [hog.hold, victim.wait, sleeper.condition_wait].iter().zip(measured) {
        assert!(
            (0.5..2.0).contains(&(reported.seconds / measured)) && reported.p50 > 0.0035,
            "{reported:?}, not {measured}"
        );
    }
    assert_eq!((victim.acquisitions, victim.contentions, victim.mean_queue_length), (20, 20, 1.0));
    assert_eq!((of("impatient").acquisitions, of("impatient").failed_tries, of("impatient").wait.count), (0, 20, 0));
    assert_eq!((reader.reader_wait.count, reader.wait.count), (20, 0));
    assert!(sleeper.condition_wait.count >= 20 && sleeper.hold.p50 < 0.001, "{sleeper:?}");

    let holder = &profile.sections[victim.holders[0].section];
    assert_eq!(holder.site.function.as_deref(), Some("hog"));
    assert!(hog.wait.count == 0 && hog.blamed_seconds >= 0.99 * victim.wait.seconds, "{hog:?}");
    assert_eq!(hog.verdict, Verdict::NeedsLock);
    let lock = profile.locks.iter().find(|lock| lock.name == "lock").unwrap();
    assert_eq!((&*lock.kind, lock.figures.acquisitions, lock.figures.failed_tries), ("mutex", 80, 20));
    for activity in [Activity::Wait, Activity::Hold, Activity::ConditionWait] {
        let spans = profile.timeline.threads.iter().flat_map(|track| &track.spans);
        assert!(spans.filter(|span| span.activity == activity && span.seconds > 0.0035).count() >= 20, "{activity:?}");
    }
}

#[test]
fn hot_sections_are_counted_exactly_in_flat_memory() {
    let peaks = [100_000, 1_000_000].map(|steps| {
        let (profile, peaks) = profile_of(&[], &build("hot.c").compile(), &[&steps.to_string()]);
        for function in ["one_lock", "many_locks", "either_way"] {
            let figures = &section(&profile, function).figures;
            assert_eq!((figures.acquisitions, figures.hold.count), (4 * steps, 4 * steps), "{function}");
        }
        let named = profile.locks.iter().filter(|lock| lock.name.starts_with("many"));
        let shares: Vec<u64> = named
            .filter(|lock| !lock.name.contains("since"))
            .map(|lock| lock.figures.acquisitions * 1000 / steps)
            .collect();
        assert!(shares.len() >= 64 && shares.iter().all(|share| (2..=5).contains(share)), "{shares:?}");
        assert!(profile.run.notes.is_empty(), "{:?}", profile.run.notes);
        peaks
    });
    // Each thread's lane may not have been filled once in the shorter run.
    const LANES_KIB: f64 = 4.0 * 512.0;
    assert!(peaks[0].iter().zip(&peaks[1]).all(|(short, long)| long - short < 2.0 * LANES_KIB), "{peaks:?}");
}
