//! `sle-run attach`.

use super::view::View;
use super::{Ending, Plan, Session};
use crate::cache::Store;
use crate::cli::Attach;
use crate::described::{Locks, Subject};
use crate::report::Outputs;
use crate::say;
use anyhow::Result;
use nix::unistd::Pid;
use sle_abi::setup::Options;
use std::ffi::c_int;

/// Elides in the process for a while, and returns our exit status.
pub fn run(arguments: &Attach) -> Result<c_int> {
    let process = Pid::from_raw(arguments.pid);
    let locks = Locks::load(arguments.elision.locks.as_deref(), &Subject::Process(arguments.pid), false)?;
    let outputs = Outputs::open(&arguments.elision)?;
    let store = arguments.elision.cache.as_deref().map(Store::open).transpose()?.flatten();
    let (asked, live) = (arguments.elision.options(), crate::can_redraw());
    let options = Options { count: asked.count || live, ..asked };
    let mut session = Session::begin(process, &Plan { options, store: store.as_ref(), locks })?;
    tracing::info!("attached");
    let mut view = live.then(|| View::new(process, session.board()));
    match session.wait(arguments.duration, || view.iter_mut().for_each(View::tick)) {
        Ending::Replaced => say(format_args!(
            "process {process} replaced its program, which has its real locks; attach again to elide them"
        )),
        Ending::Displaced => say(format_args!("another sle-run has taken process {process} over")),
        Ending::Exited if live => say(format_args!("process {process} has exited")),
        Ending::Exited | Ending::TimeUp | Ending::Signalled => {}
    }
    let ended = session.end();
    if let Some(store) = &store {
        store.save(session.board());
    }
    outputs.write(session.board(), &asked)?;
    ended.map(|()| 0)
}
