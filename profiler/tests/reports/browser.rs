//! Opens a profile's page in headless Chromium, and asks it a question in JavaScript.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use sle_profiler::profile::Profile;
use sle_profiler::report::html;
use wait_timeout::ChildExt;

use crate::support::text;

const LIMIT: Duration = Duration::from_secs(60);
const PROBE: &str = include_str!("probe.js");
const NAMES: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --window-size=1280,900 --dump-dom";

/// What `body` returns once the page has loaded. It can use the helpers in `probe.js`.
/// Any script error, or any request that the page tries to make, fails the test.
pub fn ask(profile: &Profile, body: &str) -> Value {
    let probe = format!("<head><script>{PROBE}\nanswer(() => {{ {body} }});</script>");
    let dom = load(&text(html::write, profile).replacen("<head>", &probe, 1));
    let answer = dom.split_once("<output>").and_then(|(_, rest)| rest.split_once("</output>"));
    let mut answer: Value = serde_json::from_str(answer.expect("the page gave no answer").0).unwrap();
    assert_eq!(answer["errors"], serde_json::json!([]));
    answer["value"].take()
}

fn load(page: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("page.html"), page).unwrap();
    let is_root = folder.path().metadata().unwrap().uid() == 0;
    let start = |name| {
        Command::new(name)
            .args(FLAGS.split(' '))
            // Chromium refuses to run as root with its sandbox.
            .args(is_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", path("user").display()))
            .arg(path("page.html"))
            .stdin(Stdio::null())
            .stdout(File::create(path("dom")).unwrap())
            .stderr(File::create(path("log")).unwrap())
            .spawn()
            .ok()
    };
    let mut browser = NAMES.into_iter().find_map(start).expect("these tests need chromium on PATH");
    let Some(status) = browser.wait_timeout(LIMIT).unwrap() else {
        browser.kill().and_then(|()| browser.wait()).unwrap();
        panic!("Chromium ran out of time");
    };
    assert!(status.success(), "{status}: {}", fs::read_to_string(path("log")).unwrap());
    fs::read_to_string(path("dom")).unwrap()
}
