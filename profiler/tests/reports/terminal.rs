//! The report for a terminal.

use sle_profiler::profile::{Profile, Verdict};
use sle_profiler::report::terminal::{self, Style};
use unicode_width::UnicodeWidthStr;

use crate::sample;
use crate::support::{text, timed};

fn plain(profile: &Profile, width: usize) -> String {
    text(|profile, out| terminal::write(profile, out, Style { colour: false, width }), profile)
}

#[test]
fn the_layout_suits_narrow_and_wide_terminals() {
    timed(|| {
        insta::assert_snapshot!("80_columns", plain(&sample::typical(), 80));
        insta::assert_snapshot!("120_columns", plain(&sample::typical(), 120));
    });
}

#[test]
fn no_line_is_wider_than_the_terminal() {
    timed(|| {
        let texts = [sample::LONG_TEMPLATE, &"錠前".repeat(90), &"<(".repeat(200), ">>)", ""];
        for profile in texts.map(sample::with_every_text).into_iter().chain([sample::large()]) {
            for width in (64..=160).step_by(3) {
                for line in plain(&profile, width).lines() {
                    assert!(line.width() <= width, "at {width} columns: {line}");
                }
            }
        }
    });
}

#[test]
fn long_names_keep_their_telling_parts() {
    timed(|| {
        let nested = "std::vector<std::pair<unsigned long, std::unique_ptr<Widget, std::default_delete<Widget> > > >";
        for (name, expected) in [
            (format!("Table<{nested}>::operator<<({nested} const&)"), "Table<…>::operator<<(…) (a.cc:1)"),
            (format!("Pointer<{nested}>::operator->() const"), "Pointer<…>::operator->() const (a.cc:1)"),
            (format!("<Pool<{nested}> as Drop>::drop"), "<Pool<…> as Drop>::drop (a.cc:1)"),
            (format!("{}Queue::pop(int)", "a_long_namespace::".repeat(6)), " …a_long_namespace::Queue::pop (a.cc:1)"),
        ] {
            let mut profile = sample::typical();
            profile.sections[0].site = sample::site(&name, "a.cc", 1);
            let report = plain(&profile, 90);
            assert!(report.contains(expected), "{expected}\n{report}");
        }
    });
}

#[test]
fn control_characters_do_not_reach_the_terminal() {
    timed(|| {
        let report = plain(&sample::with_every_text("a\x1b[2J\x07\r\t\u{9b}\u{202e}\nb"), 120);
        assert!(!report.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'), "{report:?}");
        assert!(!report.contains("\nb"), "{report:?}");
    });
}

#[test]
fn colour_changes_nothing_else() {
    timed(|| {
        let style = Style { colour: true, width: 100 };
        let coloured = text(|profile, out| terminal::write(profile, out, style), &sample::typical());
        assert!(coloured.contains("\x1b[32melide\x1b[0m"));
        let stripped: String =
            coloured.split("\x1b[").map(|part| part.split_once('m').map_or(part, |(_, rest)| rest)).collect();
        assert_eq!(stripped, plain(&sample::typical(), 100));
    });
}

#[test]
fn a_long_ranking_says_how_many_more_there_are() {
    timed(|| assert!(plain(&sample::large(), 80).contains("and 1990 more sections")));
}

#[test]
fn a_run_without_locks_or_without_waiting_says_so() {
    timed(|| {
        let report = plain(&sample::empty(), 80);
        assert!(report.contains("No lock was taken") && !report.contains("verdict"), "{report}");
        let mut calm = sample::typical();
        calm.sections.iter_mut().for_each(|section| section.figures.verdict = Verdict::Uncontended);
        assert!(plain(&calm, 80).contains("elision has nothing to gain"));
    });
}
