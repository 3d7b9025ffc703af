//! One memory access of the application, as a tool is shown it.

use crate::context::RESERVED;
use iced_x86::{Instruction, MemoryOperand, Register};

/// What an instruction does with the memory that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Reads some or all of it.
    Read,
    /// Writes all of it.
    Write,
    /// Writes the bytes that a mask selects, and has no other effect.
    PartialWrite,
    /// Reads it and writes it.
    Update,
}

/// What happens at the place that a tool chooses.
#[derive(Clone, Copy)]
pub(crate) enum Body {
    Instruction(Instruction),
    /// A bit test, on the word that lies the carried distance from its operand.
    BitString(Instruction),
    LoadValue,
    StoreCarried,
    StoreConstant(u64),
    /// Nothing: the access is only watched.
    Watched(Extent),
    /// The same for one lane of a gather or a scatter, whose index is in [`crate::Context::BORROWED_VECTOR`].
    Lane {
        offset: usize,
        size: usize,
    },
}

/// Which bytes a watched access covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// [`Access::size`] of them.
    Exact,
    /// Those of [`Access::size`] that a mask selects, which may be none.
    Masked,
    /// `rcx` elements of [`Access::size`], upwards unless the direction flag is set. A repeated
    /// comparison may stop sooner.
    Repeated,
}

/// One memory access of the application. Some instructions make two.
pub struct Access {
    /// What it does.
    pub how: Use,
    /// How many bytes it covers: in a section, at most 64.
    pub size: usize,
    pub(crate) operand: MemoryOperand,
    pub(crate) body: Body,
}

impl Access {
    /// Which bytes it covers, for [`crate::Tool::observe`].
    pub fn extent(&self) -> Extent {
        if let Body::Watched(extent) = self.body { extent } else { Extent::Exact }
    }

    /// The registers that its address is made of.
    pub fn base_and_index(&self) -> [Register; 2] {
        [self.operand.base, self.operand.index]
    }

    /// The operand, unless the access is elsewhere.
    fn whole_operand(&self) -> Option<MemoryOperand> {
        (!matches!(self.body, Body::BitString(_))).then_some(self.operand)
    }

    /// Whether it is at a fixed distance from the stack pointer, and not below the red zone.
    pub fn is_on_stack(&self) -> bool {
        let Some(MemoryOperand { base, index, displacement, segment_prefix, .. }) = self.whole_operand() else {
            return false;
        };
        base == Register::RSP && index == Register::None && displacement >= -128 && segment_prefix == Register::None
    }

    /// Its bytes, counted from the stack pointer, if it [is on the stack](Self::is_on_stack).
    pub fn stack_bytes(&self) -> Option<core::ops::Range<i64>> {
        let start = self.operand.displacement;
        self.is_on_stack().then_some(start..start + self.size as i64)
    }

    /// The address, if it is the same on every execution.
    pub fn fixed_address(&self) -> Option<u64> {
        let MemoryOperand { base, index, displacement, segment_prefix, .. } = self.whole_operand()?;
        let fixed = matches!(base, Register::RIP | Register::None) && index == Register::None;
        (fixed && segment_prefix == Register::None).then_some(displacement as u64)
    }

    /// The offset from `%fs`, if it is the same on every execution.
    pub fn thread_offset(&self) -> Option<i64> {
        let MemoryOperand { base, index, displacement, segment_prefix, .. } = self.whole_operand()?;
        (base == Register::None && index == Register::None && segment_prefix == Register::FS).then_some(displacement)
    }

    /// The application's own operand, if it means the same in the cache.
    pub fn original(&self) -> Option<MemoryOperand> {
        let MemoryOperand { base, index, displacement, .. } = self.whole_operand()?;
        let moved = |part: Register| part.is_ip() || RESERVED.contains(&part.full_register());
        let far = base == Register::None && i32::try_from(displacement).is_err();
        (!moved(base) && !moved(index) && !far).then_some(self.operand)
    }

    /// The instruction that makes the access, unless it is a bit string's, or part of a push, pop, call or return.
    pub fn instruction(&self) -> Option<&Instruction> {
        match &self.body {
            Body::Instruction(instruction) => Some(instruction),
            _ => None,
        }
    }
}

/// Where an access really happens.
#[derive(Clone, Copy)]
pub struct Place {
    pub(crate) memory: MemoryOperand,
    pub(crate) also_in_value: bool,
}

impl Place {
    /// At `memory`.
    pub fn memory(memory: MemoryOperand) -> Self {
        Self { memory, also_in_value: false }
    }

    /// For a read: at `memory`, whose contents are in [`crate::VALUE`] too, zero-extended.
    pub fn loaded(memory: MemoryOperand) -> Self {
        Self { memory, also_in_value: true }
    }
}
