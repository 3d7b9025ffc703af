//! The time limit of a test, and each report as a value.

use std::io::{self, Write};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use sle_profiler::profile::Profile;
use sle_profiler::report::{folded, html, perfetto, pprof, terminal};
use sle_profiler::saved;

const LIMIT: Duration = Duration::from_secs(90);

pub type Writer = fn(&Profile, &mut dyn Write) -> io::Result<()>;

pub const WRITERS: [Writer; 6] = [saved::write, html::write, folded::write, pprof::write, perfetto::write, narrow];

fn narrow(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    terminal::write(profile, out, terminal::Style { colour: true, width: 0 })
}

/// Runs the body of a test, and fails if it takes too long.
pub fn timed(body: fn()) {
    let (alive, ended) = channel::<()>();
    let named = thread::Builder::new().name(thread::current().name().unwrap_or("test").to_owned());
    let worker = named.spawn(move || {
        let _alive = alive;
        body();
    });
    assert_eq!(ended.recv_timeout(LIMIT), Err(RecvTimeoutError::Disconnected), "the test ran out of time");
    worker.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

pub fn bytes(write: impl Fn(&Profile, &mut dyn Write) -> io::Result<()>, profile: &Profile) -> Vec<u8> {
    let mut out = Vec::new();
    write(profile, &mut out).unwrap();
    out
}

pub fn text(write: impl Fn(&Profile, &mut dyn Write) -> io::Result<()>, profile: &Profile) -> String {
    String::from_utf8(bytes(write, profile)).unwrap()
}
