//! Saving a profile, and reading files that are whole, re-encoded, damaged or foreign.

use serde_json::{Value, json};
use sle_profiler::saved::{self, Error};

use crate::sample;
use crate::support::{WRITERS, bytes, text, timed};

/// Written by the first release. It is never regenerated: users keep files like it.
const VERSION_1: &str = include_str!("fixtures/version-1.json");

fn edited(pointer: &str, replacement: Value) -> Vec<u8> {
    let mut value = serde_json::to_value(sample::typical()).unwrap();
    *value.pointer_mut(pointer).unwrap() = replacement;
    serde_json::to_vec(&value).unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_profile_survives_saving() {
    timed(|| {
        for profile in [sample::typical(), sample::empty(), sample::large(), sample::with_every_text("\"\\\0é🔒")] {
            assert!(saved::read(&bytes(saved::write, &profile)).unwrap() == profile);
        }
    });
}

#[test]
fn a_version_1_file_opens() {
    timed(|| {
        let profile = saved::read(VERSION_1.as_bytes()).unwrap();
        assert_eq!(profile.sections[0].site.function.as_deref(), Some(sample::MAP_INDEX));
        assert_eq!(profile.sections[1].figures.conflicts[0].variable, "kv::cache_hits");
        assert_eq!(profile.timeline.threads[0].spans.len(), 4);
    });
}

#[test]
fn encodings_line_ends_and_unknown_fields_change_nothing() {
    timed(|| {
        let profile = sample::with_every_text("größe🔒");
        let plain = text(saved::write, &profile);
        let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let extended = plain.replace("{\n", "{\"novelty\": [1, {}],\n");
        let units = [u16::to_le_bytes, u16::to_be_bytes];
        let wide = units.into_iter().flat_map(|unit| [utf16(&plain, unit), utf16(&marked, unit)]);
        for file in wide.chain([marked.clone().into_bytes(), extended.into_bytes()]) {
            assert!(saved::read(&file).unwrap() == profile);
        }
    });
}

#[test]
fn a_file_cut_anywhere_is_called_truncated() {
    timed(|| {
        let mut profile = sample::empty();
        profile.run.ending = "é🔒\u{1}".into();
        profile.run.seconds = 1.5e-9;
        profile.frames.push(Default::default());
        let whole = text(saved::write, &profile);
        for (file, first) in [(whole.trim().as_bytes().to_vec(), 1), (utf16(whole.trim(), u16::to_le_bytes), 2)] {
            for length in first..file.len() {
                let result = saved::read(&file[..length]);
                assert!(matches!(result, Err(Error::Truncated { .. })), "at {length}: {result:?}");
            }
        }
    });
}

#[test]
fn each_wrong_file_gets_its_cause_and_a_remedy() {
    timed(|| {
        let stats = br#"{"version": 1, "sections": {"elided": 3, "locked": 1}, "aborts": {}, "blocks_translated": 9}"#;
        let crowded = format!(r#"{{"version": 1, "overall": [{}0]}}"#, "0,".repeat(8_000_000));
        let files: [(&[u8], &str); 17] = [
            (b"", "is empty"),
            (b"\xef\xbb\xbf \r\n", "is empty"),
            (b"{\n\"version\": 1,\n\"run\"", "truncated: it stops in the middle, at line 3"),
            (b"main;work 12\n", "not JSON (expected value at line 1"),
            (b"{\"version\": 1,}", "not JSON"),
            (b"{\n\"caf\xe9\": 1}", "line 2 is not UTF-8"),
            (&bytes(sle_profiler::report::html::write, &sample::empty()), "looks like HTML"),
            (&bytes(sle_profiler::report::pprof::write, &sample::empty()), "gzip"),
            (stats, "not a profile (it holds the counts from --stats-json)"),
            (br#"{"version": 1, "races": []}"#, "JSON but not a profile"),
            (br#"{"name": "left-pad", "version": "1.3.0"}"#, "JSON but not a profile"),
            (b"[1, {}, {}, null]", "JSON but not a profile"),
            (&edited("/version", json!(0)), "JSON but not a profile"),
            (br#"{"version": 2, "overall": "changed"}"#, "has version 2"),
            (&edited("/sections/0/verdict", json!("maybe")), "damaged: unknown variant `maybe`"),
            (crowded.as_bytes(), "too large"),
            (&vec![0; saved::MAX_BYTES + 1], "too large"),
        ];
        for (file, cause) in files {
            let message = saved::read(file).unwrap_err().to_string();
            assert!(message.contains(cause), "{cause}: {message}");
            assert!(
                ["writes one", "again", "newer sle-run"].iter().any(|remedy| message.ends_with(remedy)),
                "{message}"
            );
        }
    });
}

#[test]
fn a_message_does_not_repeat_a_files_control_characters() {
    timed(|| {
        let file = edited("/sections/0/verdict", json!("\x1b[2J".repeat(1000)));
        let message = saved::read(&file).unwrap_err().to_string();
        assert!(!message.contains('\x1b') && message.chars().count() < 400, "{message:?}");
    });
}

#[test]
fn values_out_of_range_are_named() {
    timed(|| {
        let track = serde_json::to_value(&sample::typical().timeline.threads[0]).unwrap();
        for (pointer, value, expected) in [
            ("/sections/1/locks/0", json!(5), "sections[1].locks"),
            ("/sections/0/wait/p99", json!(-1.0), "sections[0].wait.p99"),
            ("/sections/0/dependence_density", json!(1.5), "sections[0].dependence_density"),
            ("/locks/0/holders/1/section", json!(6), "locks[0].holders[1].section"),
            ("/stacks/2/frames/0", json!(11), "stacks[2].frames"),
            ("/stacks/2/frames", json!(vec![0; 1025]), "stacks[2].frames"),
            ("/stacks/2/section", json!(6), "stacks[2].section"),
            ("/run/seconds", json!(1e300), "run.seconds"),
            ("/timeline/threads", json!(vec![track; 65]), "timeline.threads"),
            ("/timeline/threads/0/first_slice", json!(u64::MAX), "timeline.threads[0].first_slice"),
            ("/timeline/threads/0/first_slice", json!(1020), "timeline.threads[0].slices"),
            ("/timeline/threads/0/slices/0", json!([200, 56, 0]), "timeline.threads[0].slices"),
            ("/timeline/threads/1/spans/3/section", json!(6), "timeline.threads[1].spans[3].section"),
        ] {
            match saved::read(&edited(pointer, value)) {
                Err(Error::OutOfRange { field, .. }) => assert_eq!(field, expected),
                other => panic!("{pointer}: {:?}", other.err()),
            }
        }
    });
}

#[test]
fn every_report_can_be_made_from_whatever_is_accepted() {
    timed(|| {
        let plain = text(saved::write, &sample::typical());
        let lines: Vec<_> = plain.lines().collect();
        let mut seen = std::collections::HashSet::new();
        for (at, line) in lines.iter().enumerate() {
            let number = line.trim_end_matches(',').rsplit(' ').next().unwrap();
            if number.parse::<f64>().is_err() || !seen.insert((line.replace(number, ""), at / 200)) {
                continue;
            }
            for extreme in ["0", "1e12", "18446744073709551615"] {
                let line = line.replace(&format!(" {number}"), &format!(" {extreme}"));
                let file = [&lines[..at], &[&line], &lines[at + 1..]].concat().concat();
                if let Ok(profile) = saved::read(file.as_bytes()) {
                    WRITERS.iter().for_each(|write| write(&profile, &mut std::io::sink()).unwrap());
                }
            }
        }
    });
}

#[test]
fn every_writer_reports_a_full_disk() {
    timed(|| {
        for write in WRITERS {
            assert!(write(&sample::typical(), &mut &mut [0; 16][..]).is_err());
        }
    });
}
