//! The timeline as a Perfetto trace. Each thread has a slice for each of its recorded waits and
//! holds, and counters of the share of its time that went to each activity.

mod proto;

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};

use prost::Message;

use self::proto::{TracePacket, TrackDescriptor, TrackEvent};
use super::names;
use super::units::{self, nanoseconds};
use crate::profile::{Activity, Profile, Span, Track, base_name};

/// In the order of a slice's percentages.
const COUNTERS: [&str; 3] = ["waiting for a lock", "holding a lock", "waiting on a condition"];

/// Names are repeated in every slice, so they are bounded: one to show, one for the details.
const TITLE_WIDTH: usize = 80;
const DETAIL_WIDTH: usize = 1000;

/// Writes a file for <https://ui.perfetto.dev>.
pub fn write(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    let mut trace = Trace { profile, out: BufWriter::new(out), tracks: 0, labels: HashMap::new() };
    let program = profile.run.command.first().map_or("program", |path| base_name(path));
    let mut processes = HashMap::new();
    for thread in &profile.timeline.threads {
        let pid = Some(thread.process);
        let process = match processes.get(&pid) {
            Some(&process) => process,
            None => {
                let process = Some(proto::ProcessDescriptor { pid, process_name: program.to_owned() });
                trace.track(TrackDescriptor { process, ..Default::default() })?
            }
        };
        processes.insert(pid, process);
        let descriptor = proto::ThreadDescriptor { pid, tid: Some(thread.thread), thread_name: thread.name.clone() };
        let track =
            trace.track(TrackDescriptor { parent_uuid: process, thread: Some(descriptor), ..Default::default() })?;
        trace.slices(track, &thread.spans)?;
        trace.counters(track, thread)?;
    }
    if processes.is_empty() {
        // A file of no bytes would not be recognised as a trace.
        trace.track(TrackDescriptor { name: "no lock was taken".to_owned(), ..Default::default() })?;
    }
    trace.out.flush()
}

struct Trace<'a> {
    profile: &'a Profile,
    out: BufWriter<&'a mut dyn Write>,
    tracks: u64,
    /// The short and the long name of each section met so far.
    labels: HashMap<usize, [String; 2]>,
}

impl Trace<'_> {
    /// The slices of one track must nest, which holds do not when locks are passed hand over hand.
    /// So a span goes on the first track that is free; Perfetto shows tracks of one name together.
    fn slices(&mut self, thread: u64, spans: &[Span]) -> io::Result<()> {
        let mut spans = spans.to_vec();
        spans.sort_by(|a, b| a.start.total_cmp(&b.start));
        let mut busy_until: Vec<(u64, u64)> = Vec::new();
        for span in &spans {
            let (start, end) = (nanoseconds(span.start), nanoseconds(span.start + span.seconds));
            let lane = busy_until.iter().position(|&(_, until)| until <= start).unwrap_or(busy_until.len());
            if lane == busy_until.len() {
                let name = "longest waits and holds".to_owned();
                busy_until.push((self.track(TrackDescriptor { name, parent_uuid: thread, ..Default::default() })?, 0));
            }
            busy_until[lane].1 = end;
            let track_uuid = busy_until[lane].0;
            let begin = self.describe(span);
            self.event(start, TrackEvent { kind: TrackEvent::SLICE_BEGIN, track_uuid, ..begin })?;
            self.event(end, TrackEvent { kind: TrackEvent::SLICE_END, track_uuid, ..Default::default() })?;
        }
        Ok(())
    }

    fn describe(&mut self, span: &Span) -> TrackEvent {
        let section = &self.profile.sections[span.section];
        let label = || [TITLE_WIDTH, DETAIL_WIDTH].map(|width| names::site(&section.site, width));
        let [title, detail] = self.labels.entry(span.section).or_insert_with(label);
        let activity = match span.activity {
            Activity::Wait => "wait",
            Activity::Hold => "hold",
            Activity::ConditionWait => "condition wait",
        };
        let note = |name: &str, text: &str| proto::DebugAnnotation { name: name.into(), string_value: text.into() };
        TrackEvent {
            name: format!("{activity}: {title}"),
            categories: vec![activity.to_owned()],
            debug_annotations: vec![note("section", detail), note("verdict", units::verdict(section.figures.verdict))],
            ..Default::default()
        }
    }

    fn counters(&mut self, parent_uuid: u64, thread: &Track) -> io::Result<()> {
        for (activity, name) in COUNTERS.into_iter().enumerate() {
            if thread.slices.iter().all(|slice| slice[activity] == 0) {
                continue;
            }
            let counter = Some(proto::CounterDescriptor { unit_name: "%".into(), y_axis_share_key: "share".into() });
            let track_uuid =
                self.track(TrackDescriptor { name: name.into(), parent_uuid, counter, ..Default::default() })?;
            // A counter keeps its value until the next, so only changes are written, and a last zero.
            let mut last = None;
            let values = thread.slices.iter().map(|slice| Some(u64::from(slice[activity]))).chain([Some(0)]);
            for (slice, counter_value) in (thread.first_slice..).zip(values) {
                if std::mem::replace(&mut last, counter_value) != counter_value {
                    let time = nanoseconds(slice as f64 * self.profile.timeline.slice_seconds);
                    self.event(
                        time,
                        TrackEvent { kind: TrackEvent::COUNTER, track_uuid, counter_value, ..Default::default() },
                    )?;
                }
            }
        }
        Ok(())
    }

    /// Declares a track, and returns the id that it is given.
    fn track(&mut self, descriptor: TrackDescriptor) -> io::Result<u64> {
        self.tracks += 1;
        let track_descriptor = Some(TrackDescriptor { uuid: self.tracks, ..descriptor });
        self.packet(TracePacket { track_descriptor, ..Default::default() })?;
        Ok(self.tracks)
    }

    fn event(&mut self, time: u64, event: TrackEvent) -> io::Result<()> {
        self.packet(TracePacket { timestamp: Some(time), track_event: Some(event), ..Default::default() })
    }

    /// Traces can be joined end to end, so each packet is written as a trace of its own.
    fn packet(&mut self, packet: TracePacket) -> io::Result<()> {
        let packets = vec![TracePacket { trusted_packet_sequence_id: 1, ..packet }];
        self.out.write_all(&proto::Trace { packets }.encode_to_vec())
    }
}
