//! Turning each step of a trace into accesses, register moves and branches.
//!
//! An instruction changes no register before its last access, so a fault, or a restart in another
//! variant, finds the state as it was before the instruction.

use crate::access::{Access, Body, Use};
use crate::address::{AppAddr, Origin};
use crate::asm::{Op, at, field};
use crate::classify::{Shape, memory_operand};
use crate::context::{ADDRESS, Context, RESERVED, VALUE};
use crate::emitter::Emitter;
use crate::liveness::flags_read_at;
use crate::tool::Tool;
use crate::trace::Step;
use core::mem::offset_of;
use iced_x86::{Code, ConditionCode, IcedError, Instruction, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};

fn operand_of(instruction: &Instruction) -> MemoryOperand {
    // In 64-bit code only `%fs` and `%gs` move an address, and `%gs` is refused.
    let segment = if instruction.segment_prefix() == Register::FS { Register::FS } else { Register::None };
    MemoryOperand::new(
        instruction.memory_base(),
        instruction.memory_index(),
        instruction.memory_index_scale(),
        instruction.memory_displacement64() as i64,
        instruction.memory_displ_size(),
        false,
        segment,
    )
}

/// The same instruction in a form whose memory operand can be any address.
pub(crate) fn with_general_operand(mut instruction: Instruction) -> Instruction {
    instruction.set_code(match instruction.code() {
        Code::Mov_AL_moffs8 => Code::Mov_r8_rm8,
        Code::Mov_AX_moffs16 => Code::Mov_r16_rm16,
        Code::Mov_EAX_moffs32 => Code::Mov_r32_rm32,
        Code::Mov_RAX_moffs64 => Code::Mov_r64_rm64,
        Code::Mov_moffs8_AL => Code::Mov_rm8_r8,
        Code::Mov_moffs16_AX => Code::Mov_rm16_r16,
        Code::Mov_moffs32_EAX => Code::Mov_rm32_r32,
        Code::Mov_moffs64_RAX => Code::Mov_rm64_r64,
        code => code,
    });
    instruction
}

/// Lowers the steps of one trace for one tool.
pub(crate) struct Lowering<'a, 'e> {
    pub e: &'a mut Emitter<'e>,
    pub tool: &'a dyn Tool,
}

impl Lowering<'_, '_> {
    fn word(&mut self, how: Use, operand: MemoryOperand, body: Body) {
        self.tool.access(self.e, &Access { how, size: 8, operand, body });
    }

    fn made(&mut self, instruction: Result<Instruction, IcedError>) -> Body {
        instruction.map(Body::Instruction).unwrap_or_else(|_| {
            self.e.fail();
            Body::LoadValue
        })
    }

    fn adjust_stack(&mut self, bytes: i64) {
        self.e.lea(Register::RSP, at(Register::RSP, bytes));
    }

    fn push(&mut self, body: Body) {
        self.word(Use::Write, at(Register::RSP, -8), body);
        self.adjust_stack(-8);
    }

    /// Loads the only operand, a register or memory, into `to`.
    fn fetch_operand(&mut self, instruction: &Instruction, to: Register) {
        match instruction.op0_register() {
            Register::None => {
                self.word(Use::Read, operand_of(instruction), Body::LoadValue);
                self.e.mov(to, VALUE);
            }
            taken if RESERVED.contains(&taken) => self.e.load(to, field(Context::slot(taken)), 8),
            register => self.e.mov(to, register),
        }
    }

    fn carry_value(&mut self) {
        self.e.store(field(offset_of!(Context, carried)), VALUE);
    }

    /// Carries how far the word with the bit of this number is from the start of its string.
    fn carry_distance(&mut self, number: Register) {
        self.e.keep_flags();
        self.e.application_value(ADDRESS, number.full_register());
        let unused = 64 - 8 * number.size() as u32;
        self.e.put(Instruction::with2(Code::Shl_rm64_imm8, ADDRESS, unused));
        self.e.put(Instruction::with2(Code::Sar_rm64_imm8, ADDRESS, unused + 3));
        self.e.op_constant(Op::And, ADDRESS, -(number.size() as i32));
        self.e.store(field(offset_of!(Context, carried)), ADDRESS);
        self.e.restore_flags();
    }

    pub fn step(&mut self, step: &Step) {
        let instruction = step.instruction;
        let (top, below) = (at(Register::RSP, 0), at(Register::RSP, -8));
        match step.shape {
            Shape::Nothing | Shape::Jump => {}
            Shape::Plain => self.plain(instruction),
            Shape::Operand(how, size) => {
                let body = Body::Instruction(with_general_operand(instruction));
                self.tool.access(self.e, &Access { how, size, operand: operand_of(&instruction), body });
            }
            Shape::BitString(how, size) => {
                self.carry_distance(instruction.op1_register());
                let body = Body::BitString(instruction);
                self.tool.access(self.e, &Access { how, size, operand: operand_of(&instruction), body });
            }
            Shape::String(op) => self.tool.string(self.e, op),
            Shape::Scattered => {
                let how = if instruction.op0_kind() == OpKind::Memory { Use::PartialWrite } else { Use::Read };
                let operand = MemoryOperand { index: Register::None, scale: 1, ..operand_of(&instruction) };
                let (size, body) = (instruction.memory_size().size(), Body::Instruction(instruction));
                self.tool.scattered(self.e, &Access { how, size, operand, body });
            }
            Shape::Push => {
                let body = match instruction.op0_kind() {
                    OpKind::Register => {
                        self.made(Instruction::with2(Code::Mov_rm64_r64, below, instruction.op0_register()))
                    }
                    OpKind::Memory => {
                        self.fetch_operand(&instruction, VALUE);
                        self.carry_value();
                        Body::StoreCarried
                    }
                    _ => Body::StoreConstant(instruction.immediate(0)),
                };
                self.push(body);
            }
            Shape::Pop => {
                if instruction.op0_kind() == OpKind::Memory {
                    self.word(Use::Read, top, Body::LoadValue);
                    self.carry_value();
                    self.word(Use::Write, operand_of(&instruction), Body::StoreCarried);
                } else {
                    let body = self.made(Instruction::with2(Code::Mov_r64_rm64, instruction.op0_register(), top));
                    self.word(Use::Read, top, body);
                }
                self.adjust_stack(8);
            }
            Shape::Leave => {
                self.word(Use::Read, at(Register::RBP, 0), Body::LoadValue);
                self.e.lea(Register::RSP, at(Register::RBP, 8));
                self.e.mov(Register::RBP, VALUE);
            }
            Shape::Branch => self.branch(step),
            Shape::Call => self.push(Body::StoreConstant(instruction.next_ip())),
            Shape::IndirectJump => {
                self.fetch_operand(&instruction, VALUE);
                self.aim(step, |_| {});
            }
            Shape::IndirectCall => {
                let push = |this: &mut Lowering| this.push(Body::StoreConstant(instruction.next_ip()));
                self.fetch_operand(&instruction, VALUE);
                self.aim(step, |this| {
                    this.carry_value();
                    push(this);
                    this.e.load(VALUE, field(offset_of!(Context, carried)), 8);
                });
                if step.is_predicted {
                    push(self);
                }
            }
            Shape::Return => {
                self.word(Use::Read, top, Body::LoadValue);
                self.adjust_stack(instruction.stack_pointer_increment().into());
                self.aim(step, |_| {});
            }
        }
        if self.replaces_stack(step) {
            self.tool.stack_replaced(self.e);
        }
    }

    /// Takes an indirect branch's target from [`VALUE`]. A predicted branch stays on the trace if that is the one
    /// expected. Any other emits `finish`, which must keep [`VALUE`], and has its target in [`ADDRESS`].
    fn aim(&mut self, step: &Step, finish: impl FnOnce(&mut Lowering)) {
        if !step.is_predicted {
            finish(self);
            return self.e.mov(ADDRESS, VALUE);
        }
        let tool = self.tool;
        let mispredicted = self.e.out_of_line(|e| {
            finish(&mut Lowering { e, tool });
            e.mov(ADDRESS, VALUE);
            e.branch_indirectly(tool.next_variant(e.variant(), false));
        });
        self.e.constant(ADDRESS, step.next.0);
        self.e.op_register(Op::Cmp, VALUE, ADDRESS);
        self.e.jump_if(ConditionCode::ne, mispredicted);
    }

    fn replaces_stack(&mut self, step: &Step) -> bool {
        let instruction = &step.instruction;
        let adjusts = matches!(instruction.mnemonic(), Mnemonic::Add | Mnemonic::Sub | Mnemonic::And)
            || (instruction.mnemonic() == Mnemonic::Lea && instruction.memory_base() == Register::RSP);
        let explicit = matches!(step.shape, Shape::Plain | Shape::Operand(..)) && !adjusts;
        let mut used = self.e.info.info(instruction).used_registers().iter();
        step.shape == Shape::Leave
            || (explicit
                && used.any(|used| used.register().full_register() == Register::RSP && used.access() != OpAccess::Read))
    }

    fn plain(&mut self, instruction: Instruction) {
        if memory_operand(&instruction).is_none() || !instruction.is_ip_rel_memory_operand() {
            return self.e.rewrite(instruction, None);
        }
        let (to, address) = (instruction.op0_register(), instruction.ip_rel_memory_address());
        let constant = match instruction.code() {
            Code::Lea_r64_m => Instruction::with2(Code::Mov_r64_imm64, to, address),
            Code::Lea_r32_m => Instruction::with2(Code::Mov_r32_imm32, to, address as u32),
            Code::Lea_r16_m => Instruction::with2(Code::Mov_r16_imm16, to, u32::from(address as u16)),
            // What else names memory without touching it is a hint.
            _ => return,
        };
        if let Body::Instruction(constant) = self.made(constant) {
            self.e.rewrite(constant, None);
        }
    }

    fn branch(&mut self, step: &Step) {
        let Some(exit) = step.side_exit() else { return };
        let mut instruction = step.instruction;
        if !instruction.is_jcc_short_or_near() {
            let stay = self.e.label();
            self.e.skip_if(instruction.code(), |asm| asm.jump(stay));
            self.leave_for(None, self.side_target(exit));
            return self.e.bind(stay);
        }
        if step.next.0 != instruction.next_ip() {
            instruction.negate_condition_code();
        }
        self.leave_for(Some(instruction.condition_code()), self.side_target(exit));
    }

    fn side_target(&self, pc: AppAddr) -> Origin {
        Origin { pc, variant: self.tool.next_variant(self.e.variant(), false) }
    }

    /// Leaves the trace for `target`. Every cycle of traces has a branch that does not go forwards or
    /// is indirect, so charging for those bounds every loop.
    pub fn leave_for(&mut self, condition: Option<ConditionCode>, target: Origin) {
        let pc = target.pc;
        if pc > self.e.origin.pc || self.e.progress_is_bounded {
            return self.e.link(condition, target);
        }
        self.e.live.flags = flags_read_at(self.e.program, pc) != 0;
        let charge_and_go = |e: &mut Emitter| {
            e.charge(Some(pc));
            e.link(None, target);
        };
        match condition {
            Some(condition) => {
                let charged = self.e.out_of_line(charge_and_go);
                self.e.jump_if(condition, charged);
            }
            None => charge_and_go(self.e),
        }
    }
}
