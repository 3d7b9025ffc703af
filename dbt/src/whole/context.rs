//! One thread's state in a whole-program cache. Translated code reaches it through `%gs`.

use super::switch;
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::context::{ADDRESS, TARGETS, VALUE};
use core::sync::atomic::Ordering;
use iced_x86::Register;

/// Names one direct branch out of one fragment, until the cache is reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkId(u32);

impl LinkId {
    pub(super) const MOST_FRAGMENTS: usize = 1 << 19;
    pub(super) const MOST_LINKS: usize = 1 << 9;

    pub(super) fn new(fragment: usize, link: usize) -> Self {
        Self((fragment * Self::MOST_LINKS + link) as u32)
    }

    pub(super) fn parts(self) -> (usize, usize) {
        (self.0 as usize / Self::MOST_LINKS, self.0 as usize % Self::MOST_LINKS)
    }
}

/// Why a thread came out of the cache. The context holds the application's registers, though a
/// tool's code may have changed flags that are dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// An indirect branch, or the host itself, wants [`Context::target`].
    Missed,
    /// A direct branch is not linked.
    Unlinked(LinkId),
    /// The instruction at [`Context::target`] is `syscall`.
    SystemCall,
    /// The tool's own code called out with this number, and can be resumed.
    Called(u32),
    /// The function with this number is about to start, and can be resumed likewise.
    Intercepted(u32),
    /// The instruction at [`Context::target`] can run only where it is.
    Refused,
    /// The code at [`Context::target`] is no longer what was translated.
    Stale,
    /// The return that the host watched for has happened, to [`Context::target`].
    Returned,
    /// The branch at this address has gone to [`Context::target`], and would be better translated again.
    Rebound(AppAddr),
}

impl Exit {
    /// A tool's own numbers are below this.
    pub(super) const FIRST_FUNCTION: u32 = 1 << 24;

    pub(super) const fn encode(self) -> i32 {
        match self {
            Self::Missed => 0,
            Self::Unlinked(link) => 1 | (link.0 as i32) << 3,
            Self::SystemCall => 2,
            Self::Refused => 3,
            Self::Called(number) => crate::Exit::Called(number).encode(),
            Self::Intercepted(function) => Self::Called(Self::FIRST_FUNCTION + function).encode(),
            Self::Stale => 5,
            Self::Returned => 6,
            Self::Rebound(_) => 7,
        }
    }
}

/// The application's registers and the translator's own. All zeroes is a valid value, to be
/// followed by [`Self::prepare`].
#[repr(C, align(64))]
pub struct Context {
    /// The general registers, the argument and result of [`Exit::Called`], and the table of jump targets.
    pub common: crate::Context,
    /// The application's flags register.
    pub rflags: u64,
    /// What the application believes the base of `%gs` to be.
    pub gs_base: u64,
    pub(super) target: u64,
    pub(super) variant: u32,
    /// Whether the next entry is between two of the application's instructions.
    exact: bool,
    /// The negated stack pointer that the watched return will leave.
    pub(super) watched: u64,
    pub(super) guessed_at: AppAddr,
    pub(super) own_address: u64,
    pub(super) host: u64,
    pub(super) exact_exit: u64,
    pub(super) jump_missed: u64,
    pub(super) return_missed: u64,
    /// Where the latest call to leave each return address came from, by the address's low bits.
    pub(super) returns: [u64; TARGETS],
}

/// The slot that an indirect jump or call to `origin` goes through.
fn slot_of(origin: Origin) -> usize {
    let mut hash = origin.pc.0 as u32;
    // SAFETY: every processor with FSGSBASE has the instruction, which only computes.
    unsafe {
        core::arch::asm!(
            "crc32 {:e}, {:e}", inout(reg) hash, in(reg) u32::from(origin.variant),
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    hash as usize % TARGETS
}

impl Context {
    /// Readies the context where it is. At each exit `host` is called with it, on the stack that ends at
    /// `stack_top`, and the thread goes back into the cache when that returns.
    pub fn prepare(&mut self, host: unsafe extern "C" fn(*mut Self), stack_top: usize) {
        self.own_address = core::ptr::from_mut(self).expose_provenance() as u64;
        (self.host, self.common.host_stack) = (host as usize as u64, stack_top as u64);
        [self.common.exit_routine, self.exact_exit, self.jump_missed, self.return_missed] = switch::exit_routines();
        self.watch_return(None);
        self.trap_on_entry(false);
    }

    /// Forgets every address in the cache. This must precede the first entry, and the first after a reset.
    pub fn forget_code(&mut self) {
        self.common.targets.fill(self.jump_missed);
        self.returns.fill(self.return_missed);
    }

    /// Gives this context the application's state in `other`.
    pub fn inherit(&mut self, other: &Self) {
        (self.common.registers, self.common.vectors) = (other.common.registers, other.common.vectors);
        (self.rflags, self.gs_base) = (other.rflags, other.gs_base);
        self.set_target(other.target());
    }

    /// Why the thread came out.
    #[inline]
    pub fn exit(&self) -> Exit {
        let code = self.common.exit_code;
        match code & 7 {
            4 => {
                let number = code >> crate::context::PAYLOAD_SHIFT;
                number.checked_sub(Exit::FIRST_FUNCTION).map_or(Exit::Called(number), Exit::Intercepted)
            }
            0 => Exit::Missed,
            2 => Exit::SystemCall,
            1 => Exit::Unlinked(LinkId(code >> 3)),
            3 => Exit::Refused,
            5 => Exit::Stale,
            6 => Exit::Returned,
            _ => Exit::Rebound(self.guessed_at),
        }
    }

    /// The application's next instruction, for the exits that name one.
    #[inline]
    pub fn target(&self) -> Origin {
        Origin { pc: AppAddr(self.target), variant: self.variant as u8 }
    }

    /// Sets what [`Self::target`] says.
    #[inline]
    pub fn set_target(&mut self, origin: Origin) {
        (self.target, self.variant) = (origin.pc.0, origin.variant.into());
    }

    /// The application's value of a 64-bit general register.
    #[inline]
    pub fn get(&self, register: Register) -> u64 {
        self.common.get(register)
    }

    /// Sets the application's value of a 64-bit general register.
    #[inline]
    pub fn set(&mut self, register: Register, value: u64) {
        self.common.set(register, value);
    }

    /// Makes the next entry go to `code`, which is a translation of [`Self::target`].
    #[inline]
    pub fn resume_at(&mut self, code: CacheAddr) {
        (self.common.address, self.common.value) = (self.get(ADDRESS), self.get(VALUE));
        (self.common.resume, self.exact) = (code.0, true);
    }

    /// Makes the next entry go back to the tool's code that called out.
    #[inline]
    pub fn resume_tool(&mut self) {
        self.exact = false;
    }

    /// Where in a tool's code the next entry goes, unless it goes to [`Self::target`].
    pub fn tool_resumption(&self) -> Option<CacheAddr> {
        (!self.exact).then_some(CacheAddr(self.common.resume))
    }

    /// Lets indirect branches to `origin` go straight to its `door`.
    #[inline]
    pub fn remember(&mut self, origin: Origin, door: CacheAddr) {
        self.common.targets[slot_of(origin)] = door.0;
    }

    /// Asks for [`Exit::Returned`] after a return that leaves this stack pointer. It needs
    /// [`crate::Events::FUNCTIONS`].
    pub fn watch_return(&mut self, stack_pointer: Option<u64>) {
        self.watched = stack_pointer.map_or(0, u64::wrapping_neg);
    }

    /// Makes the next entry raise a breakpoint trap instead, with every register restored, or not.
    pub fn trap_on_entry(&self, trap: bool) {
        self.common.last_step.store(if trap { switch::trap() } else { switch::jump() }, Ordering::Relaxed);
    }
}
