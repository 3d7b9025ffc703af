//! Barriers that specialise to what a trace meets when it is first reached.
//!
//! The thread's registers are followed through the trace, roughly. A load that seems bound for memory
//! that needs no log tests inline whether it is still there, and takes the ordinary barrier if not.
//! So a guess only ever changes speed.

use super::{Barriers, MERGED, NEWEST_BLOCK, STACK, at_its_address, compare_with_bounds, shared};
use crate::frames::RED_ZONE;
use crate::modules;
use crate::thread::Thread;
use core::cell::Cell;
use core::ops::Range;
use iced_x86::{Code, ConditionCode as If, Instruction, MemoryOperand, Mnemonic, OpKind, Register};
use sle_dbt::asm::Op;
use sle_dbt::{ADDRESS, Access, Emitter, Hazard, Place, StringOp, Tool, Use, VALUE};

/// Memory that no other thread writes.
enum Home {
    /// That within the `Bounds` at this offset in the thread's state.
    Private(usize),
    /// Some of a module's constants.
    Constant(Range<usize>),
}

/// [`Barriers`] for one trace.
pub struct Specialised {
    /// What each general register probably holds, after the instruction before `current`.
    registers: [Cell<Option<u64>>; 16],
    current: Cell<Instruction>,
    has_guessed: Cell<bool>,
    stack_top: u64,
    newest_block: Range<usize>,
}

impl Specialised {
    /// For the trace that `thread` is about to enter.
    pub fn meeting(thread: &Thread) -> Self {
        Self {
            registers: thread.context.registers.map(|value| Cell::new(Some(value))),
            current: Cell::default(),
            has_guessed: Cell::new(false),
            stack_top: thread.transaction.private.stack().end as u64,
            newest_block: thread.transaction.private.newest(),
        }
    }

    /// Whether the code so far differs from what [`Barriers`] would have made.
    pub fn has_guessed(&self) -> bool {
        self.has_guessed.get()
    }

    fn value(&self, register: Register) -> Option<u64> {
        register.is_gpr64().then(|| self.registers[register.number()].get())?
    }

    /// An index is left out, since it keeps within one object.
    fn target(&self, base: Register, displacement: u64) -> Option<u64> {
        let absolute = matches!(base, Register::None | Register::RIP);
        Some(if absolute { displacement } else { self.value(base)?.wrapping_add(displacement) })
    }

    fn follow(&self, instruction: &Instruction) {
        let to = instruction.op0_register();
        let source = || match instruction.op1_kind() {
            OpKind::Register => self.value(instruction.op1_register()),
            _ => instruction.try_immediate(1).ok(),
        };
        let step = || instruction.try_immediate(1).unwrap_or(0);
        let value = match instruction.mnemonic() {
            Mnemonic::Cmp | Mnemonic::Test | Mnemonic::Push | Mnemonic::Call | Mnemonic::And => self.value(to),
            Mnemonic::Mov => source(),
            Mnemonic::Lea => self.target(instruction.memory_base(), instruction.memory_displacement64()),
            Mnemonic::Add => self.value(to).map(|value| value.wrapping_add(step())),
            Mnemonic::Sub => self.value(to).map(|value| value.wrapping_sub(step())),
            _ => None,
        };
        if to.is_gpr() {
            self.registers[to.full_register().number()].set(value);
        }
        let [stack, frame] = [Register::RSP, Register::RBP].map(|register| &self.registers[register.number()]);
        if instruction.code() == Code::Leaveq {
            stack.set(frame.take().map(|frame| frame.wrapping_add(8)));
        }
        stack.set(stack.get().map(|stack| stack.wrapping_add_signed(instruction.stack_pointer_increment().into())));
    }

    fn home(&self, access: &Access) -> Option<Home> {
        let MemoryOperand { base, displacement, segment_prefix, .. } = access.original()?;
        let address = self.target(base, displacement as u64).filter(|_| segment_prefix == Register::None)?;
        let frames = self.value(Register::RSP).map(|stack| stack.wrapping_sub(RED_ZONE)..self.stack_top);
        if frames.is_some_and(|frames| frames.contains(&address)) {
            Some(Home::Private(STACK))
        } else if self.newest_block.contains(&(address as usize)) {
            Some(Home::Private(NEWEST_BLOCK))
        } else {
            let fits = |constants: &Range<usize>| (access.size..i32::MAX as usize).contains(&constants.len());
            modules::constants_around(address as usize).filter(fits).map(Home::Constant)
        }
    }
}

impl Tool for Specialised {
    fn exact_faults(&self) -> bool {
        Barriers.exact_faults()
    }

    fn refuses(&self, effect: Hazard) -> bool {
        Barriers.refuses(effect)
    }

    fn instruction(&self, e: &mut Emitter) {
        self.follow(&self.current.replace(e.instruction()));
        Barriers.instruction(e);
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        let open = access.how == Use::Read
            && e.variant() != MERGED
            && access.size.is_power_of_two()
            && !access.is_on_stack()
            && access.fixed_address().is_none()
            && !e.flags_are_live();
        let Some(home) = open.then(|| self.home(access)).flatten() else { return Barriers.access(e, access) };
        self.has_guessed.set(true);
        e.address(access);
        match home {
            Home::Private(bounds) => compare_with_bounds(e, bounds, access.size),
            Home::Constant(constants) => {
                e.constant(VALUE, constants.start.wrapping_neg() as u64);
                e.op_register(Op::Add, VALUE, ADDRESS);
                e.op_constant(Op::Cmp, VALUE, (constants.len() + 1 - access.size) as i32);
            }
        }
        let done = e.label();
        let elsewhere = e.out_of_line(|e| {
            shared(e, access, done);
            e.jump(done);
        });
        e.jump_if(If::ae, elsewhere);
        e.perform(access, Place::memory(at_its_address(access)));
        e.bind(done);
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        Barriers.string(e, op);
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        Barriers.scattered(e, element);
    }

    /// Merged code makes no guesses.
    fn next_variant(&self, variant: u8, in_company: bool) -> u8 {
        Barriers.next_variant(variant, in_company && !self.has_guessed())
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        Barriers.stack_replaced(e);
    }
}
