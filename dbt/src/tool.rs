//! What the translator asks of its user: the program's code, and what to do at each event.

use crate::access::Access;
use crate::address::AppAddr;
use crate::classify::{Hazard, StringOp};
use crate::emitter::Emitter;
use iced_x86::Instruction;

/// The code to be translated.
pub trait Program {
    /// Copies the bytes at `pc` that can be trusted not to change without a flush of the cache, as
    /// many as fit, and returns how many.
    fn read_code(&self, pc: AppAddr, code: &mut [u8]) -> usize;

    /// A number, below 2^24, if the thread should leave the cache on reaching `pc`. It must be the
    /// entry of a function that takes no floating-point arguments.
    fn intercept(&self, pc: AppAddr) -> Option<u32>;

    /// Whether the instruction at `pc` is to be refused as [`Hazard::Atomic`], whatever it is.
    fn withholds(&self, _pc: AppAddr) -> bool {
        false
    }

    /// Whether these bytes cannot change without a flush of the cache.
    fn is_constant(&self, address: u64, size: usize) -> bool;
}

bitflags::bitflags! {
    /// What a tool wants to hear of in a whole program. It pays for nothing else.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Events: u8 {
        /// [`Tool::block`]
        const BLOCKS = 1;
        /// [`Tool::instruction`]
        const INSTRUCTIONS = 1 << 1;
        /// [`Tool::observe`]
        const ACCESSES = 1 << 2;
        /// [`Tool::transfer`]
        const CALLS = 1 << 3;
        /// Not an event: the tool translates code in more than one variant.
        const VARIANTS = 1 << 4;
        /// The functions of [`Program::intercept`], and the returns that the host then watches for.
        const FUNCTIONS = 1 << 5;
        /// [`Tool::after`]
        const OUTCOMES = 1 << 6;
        /// [`Tool::loaded`]
        const LOADS = 1 << 7;
    }
}

/// A call or a return that is about to happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// A call of this function.
    Call(AppAddr),
    /// A call through a pointer.
    IndirectCall,
    /// A return.
    Return,
}

/// What a tool expects of an indirect branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prediction {
    /// Nothing.
    Unknown,
    /// That it goes here.
    Target(AppAddr),
    /// It could tell if the branch were the first instruction of its trace, where a thread's registers are known.
    AtStart,
}

/// Decides what translated code does besides the application's own work.
///
/// Each method emits code. It may clobber [`crate::ADDRESS`] and [`crate::VALUE`], and the flags
/// between [`Emitter::keep_flags`] and [`Emitter::restore_flags`].
///
/// In a whole program a tool *watches*, through the methods down to [`Tool::instruction`]. In a
/// section it *makes* each access, through the methods from there on.
pub trait Tool {
    /// Which of the watching methods are called for code of this variant.
    fn events(&self, _variant: u8) -> Events {
        Events::empty()
    }

    /// Runs before a run of instructions that is entered only at its start, and left only at its
    /// end or by a signal.
    fn block(&self, _e: &mut Emitter, _instructions: &[Instruction]) {}

    /// Runs before an instruction, once for each access that it is about to make.
    fn observe(&self, _e: &mut Emitter, _access: &Access) {}

    /// Runs after every instruction that does not branch.
    fn after(&self, _e: &mut Emitter) {}

    /// Runs after an instruction that only reads one place in memory, or before it if the address would be
    /// lost. A branch to the next instruction may run this code too, and a signal may make a thread miss it.
    fn loaded(&self, _e: &mut Emitter, _access: &Access) {}

    /// Runs before a call or a return. [`Emitter::destination`] says where it goes.
    fn transfer(&self, _e: &mut Emitter, _transfer: Transfer) {}

    /// The variant in which a function starts, if code of this one calls it. It returns to its
    /// caller's variant, except after a flush or `longjmp`, where it stays in its own.
    fn callee_variant(&self, caller: u8) -> u8 {
        caller
    }

    /// May emit code that ends in [`Emitter::restart_in`] on every path, to stand for the whole of
    /// a fragment, and says whether it did.
    fn dispatch(&self, _e: &mut Emitter) -> bool {
        false
    }

    /// Runs before every instruction.
    fn instruction(&self, _e: &mut Emitter) {}

    /// Whether a fault must be traceable to the application's exact state, for
    /// [`crate::Cache::recover`]. A tool that rolls back instead gets slightly better code.
    fn exact_faults(&self) -> bool {
        true
    }

    /// Whether an instruction with this effect ends the thread's stay in the cache.
    fn refuses(&self, _effect: Hazard) -> bool {
        false
    }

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

    /// The variant in which a thread goes on after a direct branch out of code of this one. `in_company` says that it
    /// goes round the same trace again, and that some of the trace's accesses have [neighbours](Emitter::company).
    fn next_variant(&self, variant: u8, _in_company: bool) -> u8 {
        variant
    }

    /// Where an indirect jump or call will probably go. The trace follows it there, behind a test.
    fn predict(&self, _branch: &Instruction) -> Prediction {
        Prediction::Unknown
    }

    /// Runs after the stack pointer was set other than by adjusting it. The flags are live.
    fn stack_replaced(&self, _e: &mut Emitter) {}
}

/// The tool that adds nothing: every access happens where the application aimed it.
pub struct InPlace;

impl Tool for InPlace {}
