//! Whether the program's own code must test its plain loads and stores for marks.
//!
//! It need not while only the C library and the loader have marked anything, which is for ever in a program that
//! uses nothing but locks. Tests are emitted from when other code that marks is first translated, and all earlier
//! translations are withdrawn before that code first runs.

use super::detector;
use super::watcher::Watcher;
use crate::whole::code;
use core::sync::atomic::{AtomicBool, Ordering::*};

static ARE_TESTED: AtomicBool = AtomicBool::new(false);
static ARE_TESTED_EVERYWHERE: AtomicBool = AtomicBool::new(false);

pub fn are_tested() -> bool {
    ARE_TESTED.load(Relaxed)
}

/// Has code that is translated from now on test for marks.
pub fn expect() {
    ARE_TESTED.store(true, Relaxed);
}

impl Watcher {
    /// This must precede every mark.
    #[inline]
    pub fn prepare_to_mark(&mut self) {
        if are_tested() && !ARE_TESTED_EVERYWHERE.load(Acquire) {
            let mut code = code::lock();
            if !ARE_TESTED_EVERYWHERE.load(Acquire) {
                code.invalidate(0..u64::MAX);
                ARE_TESTED_EVERYWHERE.store(true, Release);
                self.tests_marks = true;
            }
        }
    }

    /// The thread is outside the cache, so it will run no withdrawn code.
    pub fn note_tests(&mut self) {
        self.tests_marks |= ARE_TESTED_EVERYWHERE.load(Acquire);
    }

    /// A thread that was running when the tests came in may have loaded a marked word without one.
    #[inline]
    pub fn make_up_for_tests(&mut self) {
        if !self.tests_marks && ARE_TESTED_EVERYWHERE.load(Acquire) {
            self.tests_marks = true;
            if !super::is_full() {
                detector().acquire_everything(&mut self.strand);
            }
        }
    }
}
