//! One thread's state in the translator. Translated code reaches it through `%gs`.

use crate::address::{AppAddr, CacheAddr, Origin};
use crate::classify::Hazard;
use core::mem::offset_of;
use core::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering};
use iced_x86::Register;

/// Holds the address of the access being made, or the target of an indirect branch.
pub const ADDRESS: Register = Register::R11;
/// Holds a loaded value, or anything else within one instruction's translation.
pub const VALUE: Register = Register::R10;
/// Belongs to the tool, and keeps its value from one instruction to the next.
pub const CURSOR: Register = Register::R13;

/// Compilers allocate these last, and no instruction that runs in the cache uses one implicitly.
pub(crate) const RESERVED: [Register; 3] = [ADDRESS, VALUE, CURSOR];

/// The table of indirect targets is indexed by the low 16 bits of eight times the target.
pub(crate) const TARGETS: usize = 1 << 13;
/// Variants of one address get different slots, which is all that tells them apart there.
pub(crate) const VARIANT_STRIDE: u64 = 0x3b5;

/// How many variants a tool may keep of a section's code.
pub(crate) const VARIANTS: u8 = 16;
/// An exit's code has three bits for its kind, then its variant, and then its payload.
pub(crate) const PAYLOAD_SHIFT: u32 = 3 + VARIANTS.ilog2();

/// Why a thread came out of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The code in [`Context::address`] is not linked yet. The second field names the branch to
    /// patch, or is `None` for an indirect one.
    Unlinked(u8, Option<u32>),
    /// The tool intercepts the function in [`Context::address`]; the fields are the variant and
    /// the tool's number for the function.
    Intercepted(u8, u32),
    /// The instruction in [`Context::address`] cannot run in the cache. The state is exact.
    Refused(Hazard),
    /// The tool's own code called out with this number, and can be resumed.
    Called(u32),
    /// A signal handler sent the thread out.
    Faulted,
}

impl Exit {
    /// Packs an exit into a 32-bit immediate. A branch goes in [`VALUE`] instead.
    pub(crate) const fn encode(self) -> i32 {
        let (kind, variant, payload) = match self {
            Self::Faulted => (0, 0, 0),
            Self::Unlinked(variant, branch) => (1, variant, branch.is_some() as u32),
            Self::Intercepted(variant, function) => (2, variant, function),
            Self::Refused(hazard) => (3, 0, hazard as u32),
            Self::Called(number) => (4, 0, number),
        };
        (kind | (variant as u32) << 3 | payload << PAYLOAD_SHIFT) as i32
    }

    #[inline]
    pub(crate) fn decode(code: u32, value: u64) -> Self {
        let (variant, payload) = ((code >> 3) as u8 % VARIANTS, code >> PAYLOAD_SHIFT);
        // This is how nearly every stay in the cache ends.
        if code & 7 == 2 {
            return Self::Intercepted(variant, payload);
        }
        match code & 7 {
            1 => Self::Unlinked(variant, (payload != 0).then_some(value as u32)),
            3 => Self::Refused(Hazard::from_index(payload)),
            4 => Self::Called(payload),
            _ => Self::Faulted,
        }
    }
}

/// The application's registers and the translator's own. All zeroes is a valid value, to be
/// followed by [`Self::prepare`].
#[repr(C, align(64))]
pub struct Context {
    /// The application's general registers, by their hardware numbers.
    pub registers: [u64; 16],
    pub(crate) vectors: [[u8; 16]; 16],
    /// Room for one vector register that a tool borrows.
    pub(crate) borrowed_vector: [u8; 64],
    /// [`ADDRESS`] as of the last exit and for the next entry.
    pub address: u64,
    /// Likewise [`VALUE`].
    pub value: u64,
    /// Likewise [`CURSOR`].
    pub cursor: u64,
    /// The status flags, as `lahf` and `seto al` leave them in `ax`.
    pub(crate) flags: u64,
    /// The same, while an access's translation needs the flags for itself.
    pub(crate) kept_flags: u64,
    /// Where the next entry goes, or where [`crate::leave`] goes.
    pub(crate) resume: u64,
    pub(crate) host_stack: u64,
    pub(crate) exit_code: u32,
    /// Counts down on loops and indirect branches; below zero the tool hears of it.
    pub budget: AtomicI32,
    pub(crate) exit_routine: u64,
    pub(crate) exit_at_call_routine: u64,
    /// Whether `vectors` and `flags` hold anything that matters.
    pub(crate) vectors_saved: bool,
    /// The thread's `%fs` base.
    pub fs_base: u64,
    /// A value carried between the steps of one instruction.
    pub(crate) carried: u64,
    /// A bit for each register whose value is in `borrowed`, for tools with exact faults.
    pub(crate) borrowed_set: u32,
    /// Nonzero from when the host says so until [`crate::leave`] has restored every register.
    pub inside: AtomicU32,
    pub(crate) borrowed: [u64; 16],
    /// What [`crate::leave`] does last: jump to the application, or trap.
    pub(crate) last_step: AtomicU64,
    pub(crate) targets: [u64; TARGETS],
}

impl Context {
    /// Where translated code finds [`Self::budget`].
    pub const BUDGET: usize = offset_of!(Self, budget);
    /// Where translated code may keep a vector register that it borrows.
    pub const BORROWED_VECTOR: usize = offset_of!(Self, borrowed_vector);

    /// Where a tool's own routine puts the place to go on from, before it leaves the cache.
    pub const RESUME: usize = offset_of!(Self, resume);
    /// Where it puts a [`Self::call_code`].
    pub const EXIT_CODE: usize = offset_of!(Self, exit_code);
    /// Where it finds the address of the code that leaves the cache.
    pub const EXIT_ROUTINE: usize = offset_of!(Self, exit_routine);

    /// The exit code for [`Exit::Called`] with this number.
    pub const fn call_code(number: u32) -> i32 {
        Exit::Called(number).encode()
    }

    pub(crate) fn slot(register: Register) -> usize {
        offset_of!(Self, registers) + 8 * register.number()
    }

    /// The application's value of a 64-bit general register.
    #[inline]
    pub fn get(&self, register: Register) -> u64 {
        self.registers[register as usize - Register::RAX as usize]
    }

    /// Sets the application's value of a 64-bit general register.
    #[inline]
    pub fn set(&mut self, register: Register, value: u64) {
        self.registers[register as usize - Register::RAX as usize] = value;
    }

    /// Says that the thread goes on just after a call, where the vector registers and the flags are dead.
    #[inline]
    pub fn forget_vectors(&mut self) {
        self.vectors_saved = false;
    }

    /// Sets the low halves of the first vector registers, and has the flags restored with them.
    pub fn set_vectors(&mut self, vectors: &[[u8; 16]; 16]) {
        (self.vectors, self.vectors_saved) = (*vectors, true);
    }

    /// Sets the status flags from an image of the flags register.
    pub fn set_flags(&mut self, rflags: u64) {
        self.flags = (rflags & 0xff) << 8 | rflags >> 11 & 1;
    }

    /// Makes the next entry go to `code`.
    #[inline]
    pub fn resume_at(&mut self, code: CacheAddr) {
        self.resume = code.0;
    }

    /// Makes [`crate::leave`] go to `pc`.
    #[inline]
    pub fn leave_to(&mut self, pc: AppAddr) {
        self.resume = pc.0;
    }

    /// Makes [`crate::leave`] fault where [`crate::interrupted_leave`] recognises it, or not.
    pub fn trap_on_leave(&self, trap: bool) {
        self.last_step.store(crate::switch::last_step(trap), Ordering::Relaxed);
    }

    /// Readies the context for `cache`, forgetting any indirect targets.
    pub fn prepare(&mut self, cache: &crate::Cache) {
        [self.exit_routine, self.exit_at_call_routine] = crate::switch::exit_routines();
        self.targets.fill(cache.unknown_target().0);
    }

    /// Lets indirect branches to `origin` stay in the cache.
    pub(crate) fn remember_target(&mut self, origin: Origin, entry: CacheAddr) {
        let slot = origin.pc.0.wrapping_add(u64::from(origin.variant) * VARIANT_STRIDE);
        self.targets[slot as usize % TARGETS] = entry.0;
    }
}
