//! Accesses of one trace that lie at known distances from each other, so that one test can cover them all.
//!
//! They have the same base, index and scale, and between them those registers change only by constants. That
//! covers the fields of one object, and the elements that an unrolled loop walks over.

use crate::access::Use;
use crate::address::AppAddr;
use crate::classify::Shape;
use crate::trace::{Step, Trace};
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register};

/// A displacement below this leaves a tool room to add one of its own.
const FAR: i64 = 1 << 30;

/// An access's place among its neighbours. They either all read or all write, and have sizes that are powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Company {
    /// It has none.
    Alone,
    /// It is the first.
    Leads {
        /// How far below its own address they start.
        below: usize,
        /// How many bytes they span, at most [`Self::WIDEST`].
        span: usize,
    },
    /// On every path to it, the instruction at this address has led it.
    Follows(AppAddr),
}

impl Company {
    /// The most bytes that neighbours span.
    pub const WIDEST: usize = 512;
}

/// What neighbours have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    base: Register,
    index: Register,
    scale: i64,
    writes: bool,
}

struct Group {
    form: Form,
    leader: usize,
    /// The displacement that would now give the leader's address.
    displacement: i64,
    /// The bytes of all members, counted from that address.
    bytes: Range<i64>,
}

impl Group {
    fn admit(&mut self, form: Form, displacement: i64, size: i64) -> bool {
        let start = displacement - self.displacement;
        let bytes = self.bytes.start.min(start)..self.bytes.end.max(start + size);
        let fits = form == self.form && bytes.end - bytes.start <= Company::WIDEST as i64;
        if fits {
            self.bytes = bytes;
        }
        fits
    }

    /// Follows a change of `register` by a constant.
    fn step(&mut self, register: Register, by: i64) {
        let Form { base, index, scale, .. } = self.form;
        self.displacement -= by * (i64::from(base == register) + scale * i64::from(index == register));
    }
}

/// The form, displacement and size of the step's access, if it could have neighbours.
fn candidate(step: &Step) -> Option<(Form, i64, i64)> {
    let (Shape::Operand(how, size), instruction) = (step.shape, &step.instruction) else { return None };
    let (base, index) = (instruction.memory_base(), instruction.memory_index());
    let linear = base.is_gpr64()
        && base != Register::RSP
        && (index == Register::None || index.is_gpr64())
        && instruction.segment_prefix() == Register::None;
    let form = Form { base, index, scale: instruction.memory_index_scale().into(), writes: how != Use::Read };
    let displacement = instruction.memory_displacement64() as i64;
    let suits = linear && displacement.abs() < FAR && size.is_power_of_two() && how != Use::PartialWrite;
    suits.then_some((form, displacement, size as i64))
}

/// The 64-bit register to which the instruction adds a constant, and the constant. A narrower one might wrap.
pub(crate) fn constant_step(instruction: &Instruction) -> Option<(Register, i64)> {
    let register = Some(instruction.op0_register()).filter(|register| register.is_gpr64())?;
    let by = match instruction.mnemonic() {
        Mnemonic::Inc => 1,
        Mnemonic::Dec => -1,
        Mnemonic::Add => instruction.try_immediate(1).ok()? as i64,
        Mnemonic::Sub => -(instruction.try_immediate(1).ok()? as i64),
        Mnemonic::Lea if instruction.memory_base() == register && instruction.memory_index() == Register::None => {
            instruction.memory_displacement64() as i64
        }
        _ => return None,
    };
    Some((register, by))
}

/// The company of each step of `trace`.
pub(crate) fn find(trace: &Trace, info: &mut InstructionInfoFactory) -> Vec<Company> {
    let (mut company, mut groups) = (alloc::vec![Company::Alone; trace.steps.len()], Vec::<Group>::new());
    for (number, step) in trace.steps.iter().enumerate() {
        if let Some((form, displacement, size)) = candidate(step) {
            match groups.iter_mut().find_map(|group| group.admit(form, displacement, size).then_some(group)) {
                Some(Group { leader, bytes, .. }) => {
                    company[*leader] =
                        Company::Leads { below: -bytes.start as usize, span: (bytes.end - bytes.start) as usize };
                    company[number] = Company::Follows(trace.steps[*leader].pc());
                }
                None => groups.push(Group { form, leader: number, displacement, bytes: 0..size }),
            }
        }
        if let Some((register, by)) = constant_step(&step.instruction) {
            groups.iter_mut().for_each(|group| group.step(register, by));
            continue;
        }
        for used in info.info(&step.instruction).used_registers() {
            if !matches!(used.access(), OpAccess::Read | OpAccess::CondRead) {
                groups.retain(|group| ![group.form.base, group.form.index].contains(&used.register().full_register()));
            }
        }
    }
    company
}
