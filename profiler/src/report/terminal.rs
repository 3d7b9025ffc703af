//! The report for a terminal: ranked tables, then what to do about the few sections that matter.
//!
//! All text from the profile passes through [`names`], which removes control characters.

use std::io::{self, BufWriter, Write};

use anstyle::{AnsiColor, Style as Ink};
use unicode_width::UnicodeWidthStr;

use super::names;
use super::table::{Column, Table};
use super::units::{self, count, counted, duration, mean, percent};
use crate::profile::{Figures, Profile, Section, Site, Times, Verdict};

const ROWS: usize = 10;
const EXPLAINED_SECTIONS: usize = 3;
/// How many holders, conflicts, writers or obstacles are listed.
const CAUSES: usize = 3;

const INDENT: usize = 4;
const LABEL_WIDTH: usize = 12;
const SHARE_WIDTH: usize = 7;

/// How the terminal can show text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style {
    /// Whether to use ANSI colours.
    pub colour: bool,
    /// Its columns. Fewer than 64 count as 64, and more than 160 as 160.
    pub width: usize,
}

/// Writes the report.
pub fn write(profile: &Profile, out: &mut dyn Write, style: Style) -> io::Result<()> {
    let mut report =
        Report { profile, out: BufWriter::new(out), colour: style.colour, width: style.width.clamp(64, 160) };
    report.summary()?;
    if !profile.sections.is_empty() {
        report.rankings()?;
        report.other_waits()?;
        report.explanations()?;
    }
    report.notes()?;
    report.out.flush()
}

struct Report<'a> {
    profile: &'a Profile,
    out: BufWriter<&'a mut dyn Write>,
    colour: bool,
    width: usize,
}

impl Report<'_> {
    fn summary(&mut self) -> io::Result<()> {
        let Profile { run, overall, sections, .. } = self.profile;
        let title = if run.command.is_empty() { "Lock profile" } else { "Lock profile of " };
        self.title(&names::keep_start(&format!("{title}{}", run.command.join(" ")), self.width))?;
        let ending = if run.ending.is_empty() { String::new() } else { format!("; {}", run.ending) };
        self.paragraph("", &format!("{} on {}{ending}.", duration(run.seconds), counted(run.cores.into(), "core")))?;
        if sections.is_empty() {
            return self.paragraph("", "No lock was taken, or none of a kind that sle-run recognises.");
        }
        let mut text = format!(
            "{} spent {} of {} time waiting for locks.",
            counted(overall.threads, "thread"),
            percent(overall.wait_fraction),
            if overall.threads == 1 { "its" } else { "their" }
        );
        if sections.iter().any(|section| section.figures.traced > 0) {
            text += &format!(
                " The dependence density is {:.2}, so about {:.1} could be in sections at once.",
                overall.dependence_density, overall.predicted_threads
            );
        }
        self.paragraph("", &text)
    }

    fn rankings(&mut self) -> io::Result<()> {
        let Profile { sections, locks, .. } = self.profile;
        let figures: Vec<_> = sections.iter().map(|section| &section.figures).collect();
        self.ranking("section", &figures, &|at, width| names::site(&sections[at].site, width))?;
        let figures: Vec<_> = locks.iter().map(|lock| &lock.figures).collect();
        self.ranking("lock", &figures, &|at, width| {
            let kind = names::keep_start(&locks[at].kind, width / 3);
            format!("{} ({kind})", names::data(&locks[at].name, width.saturating_sub(kind.width() + " ()".len())))
        })?;
        writeln!(self.out)?;
        self.paragraph(
            "",
            "Wait and hold are shares of all threads' time. Density is the chance that the sections of two threads \
             depend on each other.",
        )
    }

    fn ranking(
        &mut self,
        subject: &'static str,
        all: &[&Figures],
        name: &dyn Fn(usize, usize) -> String,
    ) -> io::Result<()> {
        let shown = &all[..all.len().min(ROWS)];
        let always = |heading, text: fn(&Figures) -> String| column(heading, shown, text);
        let optional = |heading, text| Column { optional: true, ..always(heading, text) };
        let verdicts = shown.iter().map(|it| (units::verdict(it.verdict).to_owned(), self.verdict_ink(it.verdict)));
        let columns = vec![
            always("wait", |it| percent(it.wait_fraction)),
            always("hold", |it| percent(it.hold_fraction)),
            always("taken", |it| count(it.acquisitions)),
            optional("contended", |it| count(it.contentions)),
            optional("queue", |it| mean(it.mean_queue_length)),
            optional("reads", |it| if_present(it.traced, mean(it.read_ops))),
            optional("writes", |it| if_present(it.traced, mean(it.write_ops))),
            always("density", |it| if_present(it.traced, format!("{:.2}", it.dependence_density))),
            Column { heading: "verdict", cells: verdicts.collect(), optional: false, words: true },
        ];
        let rows: Vec<_> = (0..shown.len()).collect();
        self.table(Table { subject, heading_style: self.ink(Ink::new().bold()), rows: &rows, name, columns }, all.len())
    }

    /// Sections that wait as readers, wait on conditions or give up, whatever their rank above.
    fn other_waits(&mut self) -> io::Result<()> {
        let sections = &self.profile.sections;
        let has_any = |it: &Figures| it.reader_wait.count > 0 || it.condition_wait.count > 0 || it.failed_tries > 0;
        let mut rows: Vec<_> = (0..sections.len()).filter(|&at| has_any(&sections[at].figures)).collect();
        let total = rows.len();
        rows.truncate(ROWS);
        let shown: Vec<_> = rows.iter().map(|&at| &sections[at].figures).collect();
        let columns = vec![
            column("reader wait", &shown, |it| if_present(it.reader_wait.count, duration(it.reader_wait.seconds))),
            column("condition wait", &shown, |it| {
                if_present(it.condition_wait.count, duration(it.condition_wait.seconds))
            }),
            column("failed tries", &shown, |it| if_present(it.failed_tries, count(it.failed_tries))),
        ];
        let name = &|at: usize, width| names::site(&sections[at].site, width);
        let heading_style = self.ink(Ink::new().bold());
        self.table(Table { subject: "section", heading_style, rows: &rows, name, columns }, total)
    }

    fn explanations(&mut self) -> io::Result<()> {
        let ranked = self.profile.sections.iter().zip(1..);
        let mut contended = ranked.filter(|(section, _)| section.figures.verdict != Verdict::Uncontended).peekable();
        if contended.peek().is_none() {
            writeln!(self.out)?;
            return self.paragraph("", "Threads hardly wait at any section, so elision has nothing to gain.");
        }
        contended.take(EXPLAINED_SECTIONS).try_for_each(|(section, rank)| self.explain(section, rank))
    }

    fn explain(&mut self, section: &Section, rank: usize) -> io::Result<()> {
        let figures = &section.figures;
        let (bold, ink) = (self.ink(Ink::new().bold()), self.verdict_ink(figures.verdict));
        let (rank, verdict) = (format!("#{rank:<2} "), units::verdict(figures.verdict));
        let site = names::site(&section.site, self.width - rank.len() - ": ".len() - verdict.len());
        writeln!(self.out, "\n{bold}{rank}{site}:{bold:#} {ink}{verdict}{ink:#}")?;
        if !figures.advice.is_empty() {
            self.paragraph(&" ".repeat(INDENT), &figures.advice)?;
        }
        if let Some((&first, others)) = section.locks.split_first() {
            let name = names::data(&self.profile.locks[first].name, self.width - INDENT - LABEL_WIDTH);
            let more = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
            self.field("lock", &format!("{name}{more}"))?;
        }
        self.measurements(figures)?;
        self.holders(figures)?;
        self.conflicts(figures)?;
        for (at, obstacle) in figures.obstacles.iter().take(CAUSES).enumerate() {
            self.cause(if at == 0 { "obstacles" } else { "" }, obstacle.share, |room| {
                names::keep_start(&obstacle.meaning, room)
            })?;
            self.cause_site("in", &obstacle.site)?;
        }
        self.more_causes(figures.obstacles.len())
    }

    fn measurements(&mut self, figures: &Figures) -> io::Result<()> {
        let (taken, contended) = (figures.acquisitions, figures.contentions);
        let queue = mean(figures.mean_queue_length);
        self.field("taken", &format!("{taken} times, {contended} contended, mean queue {queue}"))?;
        if figures.failed_tries > 0 {
            self.field("tries", &format!("{} failed", figures.failed_tries))?;
        }
        self.times("wait", &figures.wait)?;
        self.times("reader wait", &figures.reader_wait)?;
        self.times("condition", &figures.condition_wait)?;
        self.times("hold", &figures.hold)?;
        if figures.traced == 0 {
            return Ok(());
        }
        let [reads, read, writes, written] =
            [figures.read_ops, figures.read_locations, figures.write_ops, figures.write_locations].map(mean);
        self.field("each run", &format!("{reads} reads of {read} words, {writes} writes to {written} words"))?;
        let (threads, traced) = (figures.predicted_threads, count(figures.traced));
        self.field("in parallel", &format!("about {threads:.1} threads, judging by {traced} traced"))
    }

    fn times(&mut self, label: &str, times: &Times) -> io::Result<()> {
        if times.count == 0 {
            return Ok(());
        }
        let [all, p50, p99, max] = [times.seconds, times.p50, times.p99, times.max].map(duration);
        self.field(label, &format!("{all} in all; median {p50}, p99 {p99}, longest {max}"))
    }

    fn holders(&mut self, figures: &Figures) -> io::Result<()> {
        let listed: f64 = figures.holders.iter().map(|holder| holder.seconds).sum();
        let waited = listed.max(figures.wait.seconds + figures.reader_wait.seconds).max(f64::MIN_POSITIVE);
        for (at, holder) in figures.holders.iter().take(CAUSES).enumerate() {
            let (rank, site) = (format!("#{} ", holder.section + 1), &self.profile.sections[holder.section].site);
            self.cause(if at == 0 { "held by" } else { "" }, holder.seconds / waited, |room| {
                format!("{rank}{}", names::site(site, room - rank.len()))
            })?;
        }
        self.more_causes(figures.holders.len())
    }

    fn conflicts(&mut self, figures: &Figures) -> io::Result<()> {
        for (at, conflict) in figures.conflicts.iter().take(CAUSES).enumerate() {
            let label = if at == 0 { "conflicts" } else { "" };
            self.cause(label, conflict.share, |room| names::data(&conflict.variable, room))?;
            conflict.allocated_at.iter().try_for_each(|site| self.cause_site("allocated in", site))?;
            conflict.writers.iter().take(CAUSES).try_for_each(|site| self.cause_site("written in", site))?;
        }
        self.more_causes(figures.conflicts.len())
    }

    fn notes(&mut self) -> io::Result<()> {
        let notes = &self.profile.run.notes;
        if !notes.is_empty() {
            writeln!(self.out)?;
        }
        notes.iter().try_for_each(|note| self.paragraph("Note: ", note))
    }

    fn table(&mut self, table: Table, total: usize) -> io::Result<()> {
        if total == 0 {
            return Ok(());
        }
        let (subject, more) = (table.subject, total - table.rows.len());
        writeln!(self.out, "\n{}", table.lines(self.width).join("\n"))?;
        if more > 0 {
            let more = counted(more as u64, &format!("more {subject}"));
            writeln!(self.out, "{:INDENT$}and {more}, which --html and --json list", "")?;
        }
        Ok(())
    }

    /// A line of a list, with its share and a name made for the room that is left.
    fn cause(&mut self, label: &str, share: f64, name: impl Fn(usize) -> String) -> io::Result<()> {
        let name = name(self.width - INDENT - LABEL_WIDTH - SHARE_WIDTH);
        writeln!(self.out, "{:INDENT$}{label:LABEL_WIDTH$}{:SHARE_WIDTH$}{name}", "", percent(share))
    }

    fn cause_site(&mut self, relation: &str, site: &Site) -> io::Result<()> {
        let lead = format!("{:1$}{relation} ", "", INDENT + LABEL_WIDTH + SHARE_WIDTH + 2);
        writeln!(self.out, "{lead}{}", names::site(site, self.width - lead.len()))
    }

    fn more_causes(&mut self, total: usize) -> io::Result<()> {
        if total > CAUSES { self.field("", &format!("and {} more", total - CAUSES)) } else { Ok(()) }
    }

    fn field(&mut self, label: &str, text: &str) -> io::Result<()> {
        self.paragraph(&format!("{:INDENT$}{label:LABEL_WIDTH$}", ""), text)
    }

    fn paragraph(&mut self, lead: &str, text: &str) -> io::Result<()> {
        let hanging = " ".repeat(lead.len());
        let options = textwrap::Options::new(self.width).initial_indent(lead).subsequent_indent(&hanging);
        let options = options.word_splitter(textwrap::WordSplitter::NoHyphenation);
        writeln!(self.out, "{}", textwrap::fill(&names::printable(text), options))
    }

    fn title(&mut self, text: &str) -> io::Result<()> {
        let bold = self.ink(Ink::new().bold());
        writeln!(self.out, "{bold}{text}{bold:#}")
    }

    fn ink(&self, ink: Ink) -> Ink {
        if self.colour { ink } else { Ink::new() }
    }

    fn verdict_ink(&self, verdict: Verdict) -> Ink {
        self.ink(match verdict {
            Verdict::Elide => AnsiColor::Green.on_default().bold(),
            Verdict::Conflicts => AnsiColor::Red.on_default(),
            Verdict::NeedsLock => AnsiColor::Magenta.on_default(),
            Verdict::TooShort => AnsiColor::Yellow.on_default(),
            Verdict::Uncontended => Ink::new().dimmed(),
        })
    }
}

fn column(heading: &'static str, rows: &[&Figures], text: fn(&Figures) -> String) -> Column {
    Column { heading, cells: rows.iter().map(|row| (text(row), Ink::new())).collect(), optional: false, words: false }
}

/// A figure that rests on no samples is unknown, which is not the same as zero.
fn if_present(samples: u64, text: String) -> String {
    if samples > 0 { text } else { "-".to_owned() }
}
