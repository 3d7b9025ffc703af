//! Chooses the addresses that statements use. They crowd round a few boundaries, so that accesses
//! overlap each other, straddle lines and pages, and collide in anything indexed by low bits.

use fastrand::Rng;

/// This many bytes from any place on belong to its area.
pub const ROOM: usize = 256;

/// Offsets in a region's `bytes`. Most are equal to others modulo 4 KiB or 64 KiB.
const BOUNDARIES: [usize; 9] = [0x140, 0x1000, 0x1140, 0x2000, 0x10000, 0x10140, 0x11000, 0x20000, 0x21000];

#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    Bytes,
    Heap,
    /// An array in the frame of the section's caller.
    Outer,
    /// An array in the frame that took the lock, or in a callee's.
    Mine,
    Thread,
}

impl Area {
    fn base(self) -> &'static str {
        match self {
            Self::Bytes => "r->bytes",
            Self::Heap => "r->heap",
            Self::Outer => "outer",
            Self::Mine => "mine",
            Self::Thread => "thread_bytes",
        }
    }
}

/// What a stretch of a section may write.
#[derive(Clone, Copy, PartialEq)]
pub enum Rights {
    /// Nothing but its callees' frames, so that it can commit as a read-only section.
    None,
    /// The thread's own memory.
    Private,
    All,
}

#[derive(Clone, Copy)]
pub struct Place {
    pub area: Area,
    offset: usize,
    /// A term that is known only at run time, and is under 64.
    varying: &'static str,
}

impl Place {
    /// A C expression of type `uint8_t *`.
    pub fn text(self) -> String {
        format!("({} + {}{})", self.area.base(), self.offset, self.varying)
    }
}

/// The places of one section.
pub struct Places {
    rng: Rng,
    used: Vec<Place>,
}

impl Places {
    pub fn new(rng: Rng) -> Self {
        Self { rng, used: Vec::new() }
    }

    pub fn readable(&mut self) -> Place {
        self.among(&[Area::Bytes, Area::Bytes, Area::Bytes, Area::Heap, Area::Outer, Area::Mine, Area::Thread])
    }

    pub fn writable(&mut self, rights: Rights) -> Place {
        match rights {
            Rights::All => self.readable(),
            Rights::Private => self.among(&[Area::Outer, Area::Mine, Area::Thread]),
            Rights::None => unreachable!("a store in a section that may not write"),
        }
    }

    fn among(&mut self, areas: &[Area]) -> Place {
        // Coming back to a recent place, or just beside it, is what reads a store back.
        if !self.used.is_empty() && self.rng.u8(..5) < 3 {
            let mut place = self.used[self.rng.usize(self.used.len().saturating_sub(4)..self.used.len())];
            if areas.contains(&place.area) {
                if self.rng.bool() {
                    place.offset = place.offset + self.rng.usize(..=16) - 8;
                }
                return place;
            }
        }
        let area = areas[self.rng.usize(..areas.len())];
        let boundary = match area {
            Area::Bytes => BOUNDARIES[self.rng.usize(..BOUNDARIES.len())],
            Area::Heap => 0x1000 * self.rng.usize(1..4),
            Area::Outer | Area::Mine | Area::Thread => 128,
        };
        let reach = 64 >> self.rng.u8(..5);
        let mut offset = boundary + self.rng.usize(..reach + reach / 2) - reach;
        if self.rng.bool() {
            offset &= !0 << self.rng.u8(1..=6);
        }
        let varying = ["", "", "", " + (k >> 8 & 7)", " + (k >> 16 & 56)", " + (h & 31)"][self.rng.usize(..6)];
        let place = Place { area, offset, varying };
        self.used.push(place);
        place
    }
}
