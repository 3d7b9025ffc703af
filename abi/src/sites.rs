//! Hooks on instructions, for locks that a description file names.
//!
//! Every register may be live at such a *site*. Its gate steps over the red zone, *parks* them, and calls
//! the runtime as if it were a lock function.

/// What a gate keeps on the stack.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Parked {
    /// By their hardware numbers. The stack pointer's place is unused.
    pub registers: [u64; 16],
    /// The low halves of the first vector registers.
    pub vectors: [[u8; 16]; 16],
    /// As `lahf` and `seto al` leave them.
    pub flags: u64,
}

/// How far a gate lowers the stack pointer. At a function's entry this aligns it for a call.
pub const FRAME: u64 = RED_ZONE + size_of::<Parked>() as u64;
/// The stack below the pointer that a function may be using.
pub const RED_ZONE: u64 = 128;
/// Stands for a register where there is none.
pub const NO_REGISTER: u8 = 0xff;

/// What a speculating thread does in place of a site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Act {
    /// The hook is an ordinary function's, or its gate is translated like any other code.
    #[default]
    None,
    /// `xchg`
    Exchange,
    /// `lock cmpxchg`
    CompareExchange,
    /// `mov`
    Store,
    /// Returns from a function.
    Return,
    /// Likewise, with [`Site::to`] as its result.
    ReturnResult,
}

/// All zeroes for the hook of an ordinary function.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Site {
    /// The instruction, or the function's entry.
    pub at: u64,
    /// The extent of its gate.
    pub gate: [u64; 2],
    /// Code that goes on from just before the instruction, and from just after it.
    pub before: u64,
    /// See `before`.
    pub after: u64,
    /// The word's value before the instruction, as a section pretends it to be.
    pub from: u64,
    /// And after.
    pub to: u64,
    /// The lock's address is this, and the base register, and the index register times the scale.
    pub displacement: u64,
    /// See `displacement`.
    pub base: u8,
    /// See `displacement`.
    pub index: u8,
    /// See `displacement`.
    pub scale: u8,
    /// The register operand.
    pub register: u8,
    /// The size of the word.
    pub size: u8,
    /// What is done in its place.
    pub act: Act,
    /// Whether it is a function's entry.
    pub is_function: bool,
}
