//! The ways of running a lock, and where a lock stands in the race between them.

/// Gate bit: every acquisition goes to the runtime.
pub const DIVERT: u8 = 1;
/// Gate bit: real holders advance the stripe's stamp before they release.
pub const STAMP: u8 = 2;
/// Gate bit, with [`DIVERT`]: only to be counted, which a gate may do [by itself](super::COUNTDOWN_BITS).
pub const COUNT: u8 = 4;

/// How one acquisition is made. A later way does more, and has to win by a margin to displace an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Way {
    /// By the real lock's own function.
    #[default]
    Lock,
    /// Likewise, but only after polling it for a while.
    Poll,
    /// Likewise, but only after a run of the section that is thrown away and leaves its data in the cache.
    RunAhead,
    /// Not at all: the section speculates.
    Elide,
}

impl Way {
    /// Every way, indexed by its discriminant.
    pub const ALL: [Self; 4] = [Self::Lock, Self::Poll, Self::RunAhead, Self::Elide];

    /// The way whose discriminant is the low bits of `index`.
    #[inline(always)]
    pub const fn from_index(index: u8) -> Self {
        Self::ALL[index as usize % Self::ALL.len()]
    }

    /// Whether it runs sections from the code cache.
    #[inline(always)]
    pub const fn translates(self) -> bool {
        matches!(self, Self::RunAhead | Self::Elide)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Phase {
    /// The lock is not contended enough to matter.
    Quiet,
    /// The way has just been taken up. Its code is being translated, and sleepers are waking.
    WarmUp,
    /// It is being timed.
    Trial,
    /// It has won.
    Spell,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stage {
    pub way: Way,
    pub phase: Phase,
}

impl Stage {
    pub const QUIET: Self = Self { way: Way::Lock, phase: Phase::Quiet };

    #[inline(always)]
    pub const fn pack(self) -> u8 {
        (self.phase as u8) << 2 | self.way as u8
    }

    #[inline(always)]
    pub const fn unpack(byte: u8) -> Self {
        let phase = [Phase::Quiet, Phase::WarmUp, Phase::Trial, Phase::Spell][(byte >> 2 & 3) as usize];
        Self { way: Way::from_index(byte), phase }
    }

    /// Whether the runtime hears of every acquisition, and not just of contended ones.
    #[inline(always)]
    pub const fn is_counted(self) -> bool {
        self.way.translates() || matches!(self.phase, Phase::WarmUp | Phase::Trial)
    }

    /// Whether the lock functions have to be patched.
    pub fn is_active(self) -> bool {
        self.is_counted() || self.way == Way::Poll
    }

    pub const fn gate(self) -> u8 {
        match self.way {
            Way::Elide => DIVERT | STAMP,
            Way::RunAhead => DIVERT,
            _ if self.is_counted() => DIVERT | COUNT,
            _ => 0,
        }
    }
}
