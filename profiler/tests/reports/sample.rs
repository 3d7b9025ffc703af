//! Made-up profiles: a key-value server with a section of each verdict, and variations on it.

use sle_profiler::profile::*;

pub const MAP_INDEX: &str = "std::map<std::string, std::vector<int>>::operator[]";
pub const LONG_TEMPLATE: &str = "kv::LruCache<std::__cxx11::basic_string<char, std::char_traits<char>, \
    std::allocator<char> >, std::shared_ptr<kv::Block<unsigned long, 4096ul> > >::touch(\
    std::__cxx11::basic_string<char, std::char_traits<char>, std::allocator<char> > const&)";
pub const MARKUP: &str = "</script><img src=x onerror=\"throw 1\"><!--<script>/*DATA*/&amp;";

pub fn site(function: &str, file: &str, line: u32) -> Site {
    Site {
        function: Some(function.to_owned()),
        file: Some(format!("/src/kv/{file}")),
        line: Some(line),
        module: Some("/usr/bin/kv-server".to_owned()),
        offset: Some(0x4000 + u64::from(line) * 16),
    }
}

fn times(count: u64, seconds: f64) -> Times {
    let mean = seconds / count as f64;
    Times { count, seconds, p50: mean * 0.6, p90: mean * 2.0, p99: mean * 7.0, max: mean * 310.0 }
}

fn figures(acquisitions: u64, wait_fraction: f64, density: f64, verdict: Verdict, advice: &str) -> Figures {
    let contentions = (acquisitions as f64 * wait_fraction * 2.0) as u64 + 1;
    Figures {
        acquisitions,
        contentions,
        wait_fraction,
        hold_fraction: wait_fraction * 0.4,
        mean_queue_length: wait_fraction * 7.0,
        wait: times(contentions, wait_fraction * 16.0),
        hold: times(acquisitions, wait_fraction * 6.4),
        blamed_seconds: wait_fraction * 14.0,
        traced: acquisitions / 100,
        read_ops: 3.0 + wait_fraction * 400.0,
        read_locations: 2.0 + wait_fraction * 250.0,
        write_ops: 2.0 + density * 8.0,
        write_locations: 1.0 + density * 5.0,
        dependence_density: density,
        predicted_threads: 4.0 / (1.0 + 3.0 * density),
        verdict,
        advice: advice.to_owned(),
        ..Default::default()
    }
}

fn sections() -> Vec<Section> {
    let holder = |section, seconds| Holder { section, seconds };
    let touch = site(LONG_TEMPLATE, "lru_cache.h", 141);
    let advice = "Threads wait here, and their sections seldom touch the same data. Run the program under sle-run.";
    let index = Figures {
        holders: vec![holder(0, 3.9), holder(3, 1.06)],
        ..figures(2_400_000, 0.31, 0.03, Verdict::Elide, advice)
    };
    let advice = "Most sections depend on each other through kv::cache_hits. Give each thread its own copy.";
    let cache = Figures {
        holders: vec![holder(1, 2.24)],
        conflicts: vec![
            Conflict {
                variable: "kv::cache_hits".into(),
                allocated_at: None,
                share: 0.97,
                writers: vec![touch.clone()],
            },
            Conflict {
                variable: "heap block of 48 bytes".into(),
                allocated_at: Some(site("kv::Server::Server(kv::Options const&)", "server.cc", 31)),
                share: 0.41,
                writers: vec![
                    site("kv::List::unlink(kv::Node*)", "list.h", 22),
                    site("kv::List::push(kv::Node*)", "list.h", 35),
                ],
            },
        ],
        ..figures(910_000, 0.14, 0.92, Verdict::Conflicts, advice)
    };
    let log = Figures {
        failed_tries: 212,
        holders: vec![holder(2, 0.96)],
        obstacles: vec![Obstacle {
            reason: "system_call".into(),
            meaning: "a system call".into(),
            share: 0.88,
            site: site("kv::Log::flush()", "log.cc", 90),
        }],
        ..figures(48_000, 0.06, 0.55, Verdict::NeedsLock, "The section makes a system call. Move it out of the lock.")
    };
    let mut scan = figures(9_100, 0.025, 0.08, Verdict::Elide, "Readers wait behind writers that they seldom meet.");
    scan.reader_wait = std::mem::take(&mut scan.wait);
    let counter = figures(5_200_000, 0.012, 0.3, Verdict::TooShort, "An atomic instruction would do.");
    let queue = Figures { condition_wait: times(60, 2.7), ..figures(64, 0.0001, 0.0, Verdict::Uncontended, "") };
    let stripped = Site { module: Some("/usr/lib/libqueue.so.2".into()), offset: Some(0x1a2b), ..Default::default() };
    [
        (site(MAP_INDEX, "index.cc", 88), 0, index),
        (touch, 1, cache),
        (site("kv::Log::append(kv::Record const&)", "log.cc", 57), 2, log),
        (site("kv::Index::scan(kv::Range) const", "index.cc", 132), 0, scan),
        (site("next_request_id", "ids.c", 12), 3, counter),
        (stripped, 4, queue),
    ]
    .map(|(site, lock, figures)| Section { site, locks: vec![lock], figures })
    .into()
}

fn track(number: usize, slices: usize) -> Track {
    let slice_seconds = 4.0 / slices as f64;
    let first_slice = number % 4 * slices / 40;
    let slice = |at: usize| {
        let noise = ((at * 37 + number * 11) % 13) as u8;
        match at * 10 / slices {
            0 | 6 => [noise / 2, 5 + noise / 3, 70],
            4 | 5 => [65 + noise, 20, 0],
            _ => [40 + noise, 24 - noise / 2, 0],
        }
    };
    let span = |activity, section, start: usize, length: f64| Span {
        activity,
        section,
        start: (first_slice + start * slices / 10) as f64 * slice_seconds,
        seconds: length,
    };
    Track {
        process: 4100,
        thread: 4101 + number as u32,
        name: format!("worker-{number}"),
        first_slice,
        slices: (first_slice..slices).map(slice).collect(),
        // The two holds overlap without nesting, as when locks are passed hand over hand.
        spans: vec![
            span(Activity::ConditionWait, 5, 0, 0.25),
            span(Activity::Wait, 0, 2, 0.125),
            span(Activity::Hold, 1, 4, 0.5),
            span(Activity::Hold, 2, 5, 0.25),
        ],
    }
}

/// The server, with a timeline of so many slices.
pub fn server(slices: usize) -> Profile {
    let sections = sections();
    let names = ["kv::Index::lock", "kv::cache_lock", "heap block of 96 bytes", "id_lock", "libqueue.so.2+0x40c0"];
    let locks = names.into_iter().zip([0, 1, 2, 4, 5]).map(|(name, section)| Lock {
        name: name.to_owned(),
        kind: if section == 0 { "rwlock" } else { "mutex" }.to_owned(),
        figures: sections[section].figures.clone(),
    });
    let callers = [
        site("start_thread", "pthread_create.c", 442),
        site("kv::Worker::run()", "worker.cc", 40),
        site("kv::Server::get(kv::Request&)", "server.cc", 102),
        site("kv::Server::put(kv::Request&)", "server.cc", 160),
        site("kv::Server::put(kv::Request&)", "server.cc", 171),
    ];
    let stack =
        |caller, section, waits, seconds| Stack { frames: vec![0, 1, caller, 5 + section], section, waits, seconds };
    Profile {
        version: VERSION,
        run: Run {
            command: ["./kv-server", "--threads", "4"].map(String::from).into(),
            ending: "exited with status 0".into(),
            seconds: 4.0,
            cores: 4,
            granularity: 8,
            phases: [700, 100, 100, 100],
            notes: vec!["libqueue.so.2 has no symbols, so its sections are named by offset.".into()],
        },
        overall: Overall {
            threads: 4,
            thread_seconds: 16.0,
            wait_fraction: 0.547,
            dependence_density: 0.21,
            predicted_threads: 2.5,
        },
        locks: locks.collect(),
        frames: callers.into_iter().chain(sections.iter().map(|section| section.site.clone())).collect(),
        stacks: vec![
            stack(2, 0, 900_000, 3.0),
            stack(3, 0, 400_000, 1.5),
            stack(4, 0, 188_000, 0.46),
            stack(2, 1, 254_800, 2.24),
            stack(4, 2, 5_760, 0.96),
            stack(2, 3, 455, 0.4),
            Stack { frames: vec![], section: 5, waits: 1, seconds: 0.0016 },
        ],
        timeline: Timeline {
            slice_seconds: 4.0 / slices as f64,
            threads: (0..4).map(|number| track(number, slices)).collect(),
        },
        sections,
    }
}

pub fn typical() -> Profile {
    server(10)
}

/// A program that took no lock.
pub fn empty() -> Profile {
    Profile { version: VERSION, run: Run { notes: vec![], ..typical().run }, ..Default::default() }
}

/// 2000 sections, and the largest timeline.
pub fn large() -> Profile {
    let mut profile = server(1024);
    for section in profile.sections.len()..2000 {
        let site = site(&format!("kv::Shard<{section}>::get()"), "shard.h", section as u32);
        let density = (section * 37 % 101) as f64 / 100.0;
        let figures = figures(100 * section as u64, 0.0005 / section as f64, density, Verdict::Uncontended, "");
        profile.stacks.push(Stack { frames: vec![0, 1, profile.frames.len()], section, waits: 1, seconds: 0.001 });
        profile.frames.push(site.clone());
        profile.sections.push(Section { site, locks: vec![0], figures });
    }
    profile.timeline.threads = (0..64).map(|number| track(number, 1024)).collect();
    profile
}

/// The server with every free text replaced.
pub fn with_every_text(text: &str) -> Profile {
    fn replace(value: &mut serde_json::Value, text: &str) {
        match value {
            serde_json::Value::String(string) => text.clone_into(string),
            serde_json::Value::Array(items) => items.iter_mut().for_each(|item| replace(item, text)),
            serde_json::Value::Object(fields) => {
                let free = fields.iter_mut().filter(|(name, _)| !["verdict", "activity"].contains(&name.as_str()));
                free.for_each(|(_, field)| replace(field, text));
            }
            _ => {}
        }
    }
    let mut value = serde_json::to_value(typical()).unwrap();
    replace(&mut value, text);
    serde_json::from_value(value).unwrap()
}
