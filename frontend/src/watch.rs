//! Running a program, or joining a process, for a command that reports on it afterwards.

use crate::attach::{self, Session};
use crate::board::SharedBoard;
use crate::cli::Target;
use crate::launch::Program;
use crate::supervisor::Plan;
use crate::{monitor, say};
use anyhow::Result;
use nix::unistd::Pid;
use sle_abi::setup::Options;
use std::ffi::c_int;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// How often the observer of a launched program catches up.
const TICK: Duration = Duration::from_millis(2);

/// What a command does with the board.
pub trait Observer {
    /// Keeps up with a stream while the target runs. Returns whether there was anything new.
    fn catch_up(&mut self, _board: &SharedBoard) -> bool {
        false
    }

    /// Reports, once the target has ended or has been left.
    fn finish(self, board: &SharedBoard) -> Result<()>;
}

/// Catches up for as long as there is news, but lets the caller look up now and then.
fn keep_up(observer: &mut impl Observer, board: &SharedBoard) {
    const ROUNDS: usize = 64;
    (0..ROUNDS).take_while(|_| observer.catch_up(board)).for_each(drop);
}

fn finish(mut observer: impl Observer, board: &SharedBoard) -> Result<()> {
    keep_up(&mut observer, board);
    // Children that live on must not wait for us.
    board.stream().inspect(|stream| stream.reader.store(0, Ordering::Release));
    if board.journal().overflowed() {
        say("the program had more to report than there was room for; the later part is missing");
    }
    if board.whole.given_up.load(Ordering::Relaxed) != 0 {
        say("a process had no memory for a code cache, and ran natively; raise its limit on address space");
    }
    observer.finish(board)
}

/// Watches the target with the observer that `open` makes, and returns our exit status.
pub fn run<O: Observer>(target: &Target, options: Options, open: impl FnOnce() -> Result<O>) -> Result<c_int> {
    if let Some(process) = target.pid.map(Pid::from_raw) {
        return join(process, target.duration, options, open()?);
    }
    let program = match Program::find(&target.command) {
        Ok(program) => program,
        Err(status) => return Ok(status),
    };
    let (mut observer, board) = (open()?, SharedBoard::new(&options)?);
    let plan = Plan::new(options, &board);
    let ending =
        monitor::run(|| program.start(&plan), board.stream().map(|_| TICK), || keep_up(&mut observer, &board))?;
    finish(observer, &board)?;
    Ok(ending.imitate())
}

fn join(process: Pid, duration: Option<Duration>, options: Options, mut observer: impl Observer) -> Result<c_int> {
    let mut session =
        Session::begin(process, &attach::Plan { options, store: None, locks: crate::described::Locks::NONE })?;
    tracing::info!("attached");
    let board = session.board().clone();
    if session.wait(duration, || keep_up(&mut observer, &board)) == attach::Ending::Replaced {
        say(format_args!("process {process} replaced its program, which runs natively; attach again to watch it"));
    }
    // A thread that is waiting for room in the stream could not be sent back.
    keep_up(&mut observer, &board);
    board.stream().inspect(|stream| stream.reader.store(0, Ordering::Release));
    let left = session.end();
    finish(observer, &board)?;
    left.map(|()| 0)
}
