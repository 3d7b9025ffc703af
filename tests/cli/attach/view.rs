//! The live view, on a terminal of our own.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use nix::pty::{Winsize, openpty};

use super::Target;
use crate::support::SLE_RUN;
use crate::support::process::run;

/// What an attach of two and a half seconds writes on a terminal with this many columns.
fn screen(columns: u16, no_color: &str) -> String {
    let target = Target::named("watched");
    let terminal = openpty(&Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
    let path = nix::unistd::ttyname(&terminal.slave).unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", r#"exec "$0" attach --elide=always --duration=2.5 "$1" 2> "$2""#, SLE_RUN]);
    command.arg(target.pid().to_string()).arg(path).env("TERM", "xterm").env("NO_COLOR", no_color);
    run(command.env_remove("SLE_RUN_LOG")).assert_success();
    target.finish();
    let (mut master, mut bytes) = (File::from(terminal.master), Vec::new());
    // Another test's child may have inherited the other end, so the end of the file may never come.
    nix::fcntl::fcntl(&master, nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).unwrap();
    let _ = master.read_to_end(&mut bytes);
    String::from_utf8(bytes).unwrap()
}

#[test]
fn shows_each_lock() {
    let screen = screen(120, "");
    let (_, last_frame) = screen.rsplit_once("\x1b[J").expect("a redrawn frame");
    assert!(last_frame.contains("\x1b[1mLOCK"), "{screen}");
    // The name takes three words. Sections, waiting, the share elided and the aborts follow.
    let row = |lock: &str| -> Vec<&str> {
        let line = screen.lines().rfind(|line| line.starts_with(lock)).unwrap_or_else(|| panic!("{screen}"));
        line.split_whitespace().skip(3).collect()
    };
    let (smooth, sleepy) = (row("mutex smooth"), row("mutex sleepy"));
    assert!(smooth[0] != "0" && smooth[1..] == ["0.0", "100.0%"], "{screen}");
    assert!(sleepy[1].parse::<f64>().unwrap() > 0.5 && sleepy[2] == "0.0%", "{screen}");
    assert!(screen.contains(" system_call") || screen.contains(" lock_busy"), "{screen}");
}

#[test]
fn fits_a_narrow_terminal_without_colour() {
    let screen = screen(40, "1");
    assert!(screen.contains("LOCK") && !screen.contains("\x1b[1m"), "{screen}");
    let visible = |line: &str| line.rsplit("\x1b[J").next().unwrap().chars().count();
    assert!(screen.lines().all(|line| visible(line) < 40), "{screen}");
}
