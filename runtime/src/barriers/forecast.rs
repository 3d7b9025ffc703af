//! Guesses about one trace, from the registers of the thread that first reaches it.
//!
//! The registers are followed through the trace, roughly. Translated code tests every guess, so a wrong one only
//! ever changes speed.

use super::private::{NEWEST_BLOCK, STACK};
use crate::frames::RED_ZONE;
use crate::guarded::AppMemory;
use crate::modules;
use crate::thread::Thread;
use core::cell::Cell;
use core::ops::Range;
use iced_x86::{Code, Decoder, DecoderOptions, Instruction, MemoryOperand, Mnemonic, OpKind, Register};
use sle_dbt::{Access, AppAddr, Prediction, Use};

/// Memory that no other thread writes.
pub enum Home {
    /// That within the `Bounds` at this offset in the thread's state.
    Private(usize),
    /// Some of a module's constants.
    Constant(Range<usize>),
}

/// See the module's documentation. The default one knows no thread.
#[derive(Default)]
pub struct Forecast {
    /// The trace's first instruction, and the general registers there.
    start: Option<(AppAddr, [u64; 16])>,
    /// What each general register probably holds before `current`.
    registers: [Cell<Option<u64>>; 16],
    current: Cell<Instruction>,
    has_guessed: Cell<bool>,
    has_guessed_home: Cell<bool>,
    stack_top: u64,
    newest_block: Range<usize>,
}

impl Forecast {
    /// For the trace at `pc`, which `thread` is about to enter.
    pub fn meeting(thread: &Thread, pc: AppAddr) -> Self {
        Self {
            start: Some((pc, thread.context.registers)),
            registers: thread.context.registers.map(|value| Cell::new(Some(value))),
            stack_top: thread.transaction.private.stack().end as u64,
            newest_block: thread.transaction.private.newest(),
            ..Self::default()
        }
    }

    /// Whether the code so far depends on the thread's registers.
    pub fn has_guessed(&self) -> bool {
        self.has_guessed.get() || self.has_guessed_home()
    }

    /// Whether [`Self::home_of`] has found one.
    pub fn has_guessed_home(&self) -> bool {
        self.has_guessed_home.get()
    }

    /// Moves on to the trace's next instruction.
    pub fn come_to(&self, instruction: Instruction) {
        self.follow(&self.current.replace(instruction));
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

    /// Whether `bytes`, counted from the stack pointer, seem to be below the section's first lock call. They mostly are,
    /// so to say so needs no thread.
    pub fn is_own_frame(&self, bytes: &Range<i64>) -> Option<bool> {
        if self.start.is_none() {
            return Some(true);
        }
        let is_own = self.value(Register::RSP)?.wrapping_add_signed(bytes.end) <= self.stack_top;
        self.has_guessed.set(self.has_guessed.get() || !is_own);
        Some(is_own)
    }

    /// Where an access through a pointer seems bound for, if that needs no log.
    pub fn home_of(&self, access: &Access) -> Option<Home> {
        let MemoryOperand { base, displacement, segment_prefix, .. } = access.original()?;
        if segment_prefix != Register::None || access.fixed_address().is_some() || self.start.is_none() {
            return None;
        }
        let address = self.target(base, displacement as u64)?;
        let frames = self.value(Register::RSP).map(|stack| stack.wrapping_sub(RED_ZONE)..self.stack_top);
        let home = if frames.is_some_and(|frames| frames.contains(&address)) {
            Home::Private(STACK)
        } else if self.newest_block.contains(&(address as usize)) {
            Home::Private(NEWEST_BLOCK)
        } else {
            let fits = |constants: &Range<usize>| (access.size..i32::MAX as usize).contains(&constants.len());
            let constants = modules::constants_around(address as usize).filter(|_| access.how == Use::Read);
            Home::Constant(constants.filter(fits)?)
        };
        self.has_guessed_home.set(true);
        Some(home)
    }

    /// Expects an indirect jump or call to go where it would go now.
    pub fn predict(&self, branch: &Instruction) -> Prediction {
        let target = match self.start {
            _ if branch.is_ip_rel_memory_operand() => pointer_at(branch.ip_rel_memory_address()),
            Some((start, registers)) if start.0 == branch.ip() => {
                self.has_guessed.set(true);
                let value = |register: Register| register.is_gpr64().then(|| registers[register.number()]);
                match branch.op0_kind() {
                    OpKind::Register => value(branch.op0_register()),
                    _ => {
                        branch.virtual_address(0, 0, |register, _, _| value(register).or(Some(0))).and_then(pointer_at)
                    }
                }
            }
            _ => return Prediction::AtStart,
        };
        match target {
            Some(target) if is_function(target) => Prediction::Target(AppAddr(target)),
            _ => Prediction::Unknown,
        }
    }
}

fn pointer_at(address: u64) -> Option<u64> {
    let mut bytes = [0; 8];
    AppMemory.copy(address as usize, &mut bytes).then(|| u64::from_le_bytes(bytes))
}

/// Whether there is trusted code at `address`, other than a stub that binds a function lazily. A pointer to that is
/// about to change.
fn is_function(address: u64) -> bool {
    let mut code = [0; 16];
    if modules::code_after(address as usize) < code.len() || !AppMemory.copy(address as usize, &mut code) {
        return false;
    }
    let mut instructions = Decoder::new(64, &code, DecoderOptions::NONE).into_iter();
    instructions.find(|instruction| instruction.code() != Code::Endbr64).map(|first| first.code())
        != Some(Code::Pushq_imm32)
}
