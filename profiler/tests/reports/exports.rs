//! Folded stacks, pprof and Perfetto, decoded and compared with the profile.

use std::io::Read;

use sle_profiler::report::{folded, perfetto, pprof};

use crate::sample::{self, MAP_INDEX};
use crate::support::{bytes, text, timed};
use crate::wire::Message;

#[test]
fn folded_stacks_merge_by_function_and_count_nanoseconds() {
    timed(|| {
        let folded = text(folded::write, &sample::typical());
        let lines: Vec<_> = folded.lines().collect();
        let put = format!("start_thread;kv::Worker::run();kv::Server::put(kv::Request&);{MAP_INDEX} 1960000000");
        assert!(lines.contains(&&*put) && lines.contains(&"libqueue.so.2+0x1a2b 1600000"), "{folded}");
        assert_eq!(lines.len(), 6);
        assert_eq!(text(folded::write, &sample::empty()), "");
    });
}

#[test]
fn a_name_cannot_split_a_folded_stack() {
    timed(|| {
        let folded = text(folded::write, &sample::with_every_text("f<[u8; 4]>\n"));
        assert_eq!(folded.lines().map(|line| line.split(';').count()).collect::<Vec<_>>(), [4, 1]);
    });
}

#[test]
fn pprof_has_the_samples_of_a_mutex_profile() {
    timed(|| {
        let mut unzipped = Vec::new();
        flate2::read::GzDecoder::new(&bytes(pprof::write, &sample::typical())[..]).read_to_end(&mut unzipped).unwrap();
        let file = Message(&unzipped);
        let strings = file.texts(6);
        let string = |message: Message, field| strings[message.number(field) as usize];
        let by_id = |table, id| file.messages(table).into_iter().find(|entry| entry.number(1) == id).unwrap();
        assert_eq!(strings[0], "");

        let types: Vec<_> = file.messages(1).into_iter().map(|kind| (string(kind, 1), string(kind, 2))).collect();
        assert_eq!(types, [("contentions", "count"), ("delay", "nanoseconds")]);
        let samples = file.messages(2);
        assert_eq!(samples.len(), 7);
        assert_eq!(samples[0].numbers(2), [900_000, 3_000_000_000]);

        let calls = samples[0].numbers(1).into_iter().map(|id| {
            let line = by_id(4, id).messages(4)[0];
            (string(by_id(5, line.number(1)), 2), line.number(2))
        });
        let innermost_first =
            [(MAP_INDEX, 88), ("kv::Server::get(kv::Request&)", 102), ("kv::Worker::run()", 40), ("start_thread", 442)];
        assert_eq!(calls.collect::<Vec<_>>(), innermost_first);

        let stripped = by_id(4, samples[6].number(1));
        assert_eq!((string(by_id(3, stripped.number(2)), 5), stripped.number(3)), ("/usr/lib/libqueue.so.2", 0x1a2b));
    });
}

#[test]
fn perfetto_has_each_threads_slices_and_counters() {
    timed(|| {
        const MILLISECOND: u64 = 1_000_000;
        let trace = bytes(perfetto::write, &sample::typical());
        let packets = Message(&trace).messages(1);
        let tracks: Vec<_> = packets.iter().flat_map(|packet| packet.messages(60)).collect();
        let threads: Vec<_> = tracks.iter().filter(|track| !track.messages(4).is_empty()).collect();
        let first = threads[0].messages(4)[0];
        assert_eq!((threads.len(), first.number(1), first.number(2), first.texts(5)[0]), (4, 4100, 4101, "worker-0"));

        let events = |track: Message| -> Vec<_> {
            let all =
                packets.iter().filter_map(|packet| packet.messages(11).pop().map(|event| (packet.number(8), event)));
            let own = all.filter(|(_, event)| event.number(11) == track.number(1));
            own.map(|(time, event)| (time / MILLISECOND, event)).collect()
        };
        let children = tracks.iter().copied().filter(|track| track.numbers(5) == [threads[0].number(1)]);
        let (lanes, counters): (Vec<_>, Vec<_>) = children.partition(|track| track.messages(8).is_empty());

        let edges = |lane| events(lane).iter().map(|(time, event)| (*time, event.number(9))).collect::<Vec<_>>();
        assert_eq!(edges(lanes[0]), [(0, 1), (250, 2), (800, 1), (925, 2), (1600, 1), (2100, 2)]);
        assert_eq!(edges(lanes[1]), [(2000, 1), (2250, 2)]);
        assert_eq!(events(lanes[0])[2].1.texts(23), [format!("wait: {MAP_INDEX} (index.cc:88)")]);

        assert_eq!(counters[2].texts(2), ["waiting on a condition"]);
        let values: Vec<_> = events(counters[2]).iter().map(|(time, event)| (*time, event.number(30))).collect();
        assert_eq!(values, [(0, 70), (400, 0), (2400, 70), (2800, 0)]);
        assert!(!bytes(perfetto::write, &sample::empty()).is_empty());
    });
}
