//! What the translator asks of its user: the program's code, and what to do at each event.

use crate::address::AppAddr;
use crate::classify::{Hazard, StringOp};
use crate::emitter::{Access, Emitter};

/// The code to be translated.
pub trait Program {
    /// Copies the bytes at `pc` that can be trusted not to change without a flush of the cache, as
    /// many as fit, and returns how many.
    fn read_code(&self, pc: AppAddr, code: &mut [u8]) -> usize;

    /// A number, below 2^24, if the thread should leave the cache on reaching `pc`. It must be the
    /// entry of a function that takes no floating-point arguments.
    fn intercept(&self, pc: AppAddr) -> Option<u32>;

    /// Whether these bytes cannot change without a flush of the cache.
    fn is_constant(&self, address: u64, size: usize) -> bool;
}

/// Decides what translated code does besides the application's own work.
///
/// Each method emits code. It may clobber [`crate::ADDRESS`] and [`crate::VALUE`], and the flags
/// between [`Emitter::keep_flags`] and [`Emitter::restore_flags`].
pub trait Tool {
    /// Whether a fault must be traceable to the application's exact state, for
    /// [`crate::Cache::recover`]. A tool that rolls back instead gets slightly better code.
    fn exact_faults(&self) -> bool {
        true
    }

    /// Whether an instruction with this effect ends the thread's stay in the cache.
    fn refuses(&self, _effect: Hazard) -> bool {
        false
    }

    /// Runs before every instruction.
    fn instruction(&self, _e: &mut Emitter) {}

    /// Makes one memory access, by calling [`Emitter::perform`] once on every path.
    fn access(&self, e: &mut Emitter, access: &Access) {
        e.perform_in_place(access);
    }

    /// Runs a string instruction.
    fn string(&self, e: &mut Emitter, _op: StringOp) {
        e.perform_whole();
    }

    /// Runs a gather or a scatter. `element` is an access to its element with index zero, and serves
    /// only to compute that address.
    fn scattered(&self, e: &mut Emitter, _element: &Access) {
        e.perform_whole();
    }

    /// Runs after the stack pointer was set other than by adjusting it. The flags are live.
    fn stack_replaced(&self, _e: &mut Emitter) {}
}

/// The tool that adds nothing: every access happens where the application aimed it.
pub struct InPlace;

impl Tool for InPlace {}
