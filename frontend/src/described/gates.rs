//! The code behind the patches of described locks. See [`sle_abi::sites`].
//!
//! A gate is the moved instructions, with a call to the runtime just before the site's own or, to report
//! whether it took its lock, just after. Beside it are the small functions that the runtime calls in turn.

use super::file::{Description, Protocol};
use super::plan::{Planned, Purpose};
use crate::supervisor::gates::{Runtime, jump_patch, relocated};
use crate::supervisor::install::Moved;
use crate::supervisor::tracee::Address;
use anyhow::{Context, Error, Result};
use dynasmrt::x64::{Rq, X64Relocation};
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use iced_x86::{Code, Decoder, DecoderOptions, Encoder, Instruction, MemoryOperand, Mnemonic, Register};
use sle_abi::catalogue::{FUNCTIONS, Family, Patience, Role, Service};
use sle_abi::setup::Hook;
use sle_abi::sites::{Act, FRAME, NO_REGISTER, Parked, Site};
use sle_stm::policy::{DIVERT, Policy};
use std::mem::offset_of;

type Asm = VecAssembler<X64Relocation>;

const FLAGS: i32 = offset_of!(Parked, flags) as i32;
const VECTORS: i32 = offset_of!(Parked, vectors) as i32;
/// The registers that every path through a gate parks.
const FIRST: [Rq; 3] = [Rq::RAX, Rq::RDI, Rq::R11];

fn slot(register: u8) -> i32 {
    offset_of!(Parked, registers) as i32 + 8 * i32::from(register)
}

fn number(register: Register) -> u8 {
    if register.is_gpr() { register.full_register().number() as u8 } else { NO_REGISTER }
}

/// Whether a gate can tell, after the instruction, which word it was about and whether it took it.
pub fn can_observe(instruction: &Instruction, lock: &Description) -> bool {
    let changed = match (instruction.mnemonic(), lock.protocol) {
        (Mnemonic::Xadd, Protocol::Ticket) if lock.held.is_power_of_two() => instruction.op1_register(),
        (_, Protocol::Ticket) => return false,
        (Mnemonic::Xchg | Mnemonic::Xadd, _) => instruction.op1_register(),
        (Mnemonic::Cmpxchg, _) => Register::RAX,
        (Mnemonic::Bts, _) => return instruction.op1_register() == Register::None,
        (Mnemonic::Dec | Mnemonic::Sub, _) => return lock.held == 0,
        _ => return false,
    };
    ![instruction.memory_base(), instruction.memory_index()].contains(&changed.full_register())
}

struct Builder<'a> {
    asm: Asm,
    at: Address,
    runtime: &'a Runtime,
    /// The site's own instruction.
    own: Instruction,
}

#[expect(clippy::useless_conversion, reason = "the macro converts every register number")]
impl Builder<'_> {
    fn here(&self) -> Address {
        self.at + self.asm.offset().0
    }

    /// Parks the first registers and the flags. With `word`, puts the address `offset` bytes from the
    /// instruction's operand in `rdi`.
    fn park_first(&mut self, word: Option<i64>) -> Result<()> {
        dynasm!(self.asm; .arch x64; lea rsp, [rsp - FRAME as i32]);
        FIRST
            .into_iter()
            .for_each(|register| dynasm!(self.asm; .arch x64; mov [rsp + slot(register as u8)], Rq(register)));
        if let Some(offset) = word {
            let own = &self.own;
            let displacement = own.memory_displacement64() as i64
                + offset
                + if own.memory_base() == Register::RSP { FRAME as i64 } else { 0 };
            let operand = MemoryOperand::new(
                own.memory_base(),
                own.memory_index(),
                own.memory_index_scale(),
                displacement,
                8,
                false,
                Register::None,
            );
            let mut encoder = Encoder::new(64);
            Instruction::with2(Code::Lea_r64_m, Register::RDI, operand)
                .and_then(|lea| encoder.encode(&lea, self.here().0))
                .map_err(Error::msg)?;
            self.asm.extend(encoder.take_buffer());
        }
        dynasm!(self.asm; .arch x64; lahf; seto al; mov [rsp + FLAGS], rax);
        Ok(())
    }

    fn unpark_first(&mut self) {
        dynasm!(self.asm; .arch x64; mov eax, [rsp + FLAGS]; add al, 0x7f; sahf);
        FIRST
            .into_iter()
            .for_each(|register| dynasm!(self.asm; .arch x64; mov Rq(register), [rsp + slot(register as u8)]));
        dynasm!(self.asm; .arch x64; lea rsp, [rsp + FRAME as i32]);
    }

    /// Parks the rest, runs `arguments`, calls the runtime, and restores the rest. The result is in `rax`.
    fn call(&mut self, arguments: impl FnOnce(&mut Self)) {
        let rest = || {
            (0..16).filter(|&register| register != Rq::RSP as u8 && FIRST.iter().all(|&first| first as u8 != register))
        };
        rest().for_each(|register| dynasm!(self.asm; .arch x64; mov [rsp + slot(register)], Rq(register)));
        (0..16).for_each(
            |vector: u8| dynasm!(self.asm; .arch x64; movups [rsp + VECTORS + 16 * i32::from(vector)], Rx(vector)),
        );
        arguments(self);
        dynasm!(self.asm; .arch x64; call ->hook);
        (0..16).for_each(
            |vector: u8| dynasm!(self.asm; .arch x64; movups Rx(vector), [rsp + VECTORS + 16 * i32::from(vector)]),
        );
        rest().for_each(|register| dynasm!(self.asm; .arch x64; mov Rq(register), [rsp + slot(register)]));
    }

    /// Before an acquisition: goes to the runtime if the policy wants this stripe, or if the lock is held.
    fn offer(&mut self, size: u8) -> Result<()> {
        self.park_first(Some(0))?;
        self.runtime.find_stripe(&mut self.asm, Rq::RDI);
        dynasm!(self.asm; .arch x64; test BYTE [r11 + rax + Policy::GATES as i32], DIVERT as i8; jnz >divert; prefetchw [rdi]);
        if size < 4 {
            dynasm!(self.asm; .arch x64; cmp BYTE [rdi], 0)
        } else {
            dynasm!(self.asm; .arch x64; cmp DWORD [rdi], 0)
        }
        dynasm!(self.asm; .arch x64; je >go_on; divert:);
        self.call(|_| ());
        dynasm!(self.asm; .arch x64; go_on:);
        self.unpark_first();
        Ok(())
    }

    /// After an acquisition: passes the ticket, or else zero if the lock was taken.
    fn report(&mut self, lock: &Description) -> Result<()> {
        let (mnemonic, fetched) = (self.own.mnemonic(), slot(number(self.own.op1_register()) % 16));
        let (unused_bits, free) = ((64 - 8 * lock.size) as i8, lock.free as i64);
        self.park_first(Some(0))?;
        self.call(|Self { asm, .. }| match mnemonic {
            Mnemonic::Xadd if lock.protocol == Protocol::Ticket => {
                dynasm!(asm; .arch x64; mov rsi, [rsp + fetched]; shl rsi, unused_bits; shr rsi, unused_bits + lock.held.ilog2() as i8)
            }
            Mnemonic::Xchg | Mnemonic::Xadd => dynasm!(asm; .arch x64; mov rsi, QWORD free; xor rsi, [rsp + fetched]; shl rsi, unused_bits),
            Mnemonic::Bts => dynasm!(asm; .arch x64; movzx esi, BYTE [rsp + FLAGS + 1]; and esi, 1),
            _ => dynasm!(asm; .arch x64; movzx esi, BYTE [rsp + FLAGS + 1]; not esi; and esi, 0x40),
        });
        self.unpark_first();
        Ok(())
    }

    /// A whole function, which keeps every register but its result. Its callers may rely on just that.
    fn wrap_function(&mut self, has_result: bool) -> Result<()> {
        self.park_first(None)?;
        self.call(|_| ());
        has_result.then(|| dynasm!(self.asm; .arch x64; mov [rsp + slot(Rq::RAX as u8)], rax));
        self.unpark_first();
        dynasm!(self.asm; .arch x64; ret);
        Ok(())
    }

    /// Before a system call: tells the runtime of it, as `syscall()` would. The runtime makes `rt_sigaction` itself.
    fn announce_system_call(&mut self, skip_to: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.park_first(None)?;
        self.call(|Self { asm, .. }| {
            dynasm!(asm; .arch x64; mov r9, r8; mov r8, r10; mov rcx, rdx; mov rdx, rsi; mov rsi, rdi; mov rdi, [rsp + slot(Rq::RAX as u8)])
        });
        dynasm!(self.asm; .arch x64
            ; cmp DWORD [rsp + slot(Rq::RAX as u8)], libc::SYS_rt_sigaction as i32
            ; jne >go_on
            ; mov [rsp + slot(Rq::RAX as u8)], rax
        );
        self.unpark_first();
        skip_to(self)?;
        dynasm!(self.asm; .arch x64; go_on:);
        self.unpark_first();
        Ok(())
    }

    /// What the runtime calls for a system call.
    fn make_sigaction(&mut self) {
        dynasm!(self.asm; .arch x64
            ; mov eax, edi
            ; cmp eax, libc::SYS_rt_sigaction as i32
            ; jne >done
            ; mov rdi, rsi; mov rsi, rdx; mov rdx, rcx; mov r10, r8
            ; syscall
            ; done:
            ; ret
        );
    }

    /// A commit's way to take the word, if it is free.
    fn try_word(&mut self, lock: &Description) {
        dynasm!(self.asm; .arch x64; xor eax, eax; mov rcx, QWORD lock.held as i64);
        match lock.size {
            1 => dynasm!(self.asm; .arch x64; lock cmpxchg [rdi], cl),
            2 => dynasm!(self.asm; .arch x64; lock cmpxchg [rdi], cx),
            4 => dynasm!(self.asm; .arch x64; lock cmpxchg [rdi], ecx),
            _ => dynasm!(self.asm; .arch x64; lock cmpxchg [rdi], rcx),
        }
        self.busy_unless_zero_flag();
    }

    fn busy_unless_zero_flag(&mut self) {
        dynasm!(self.asm; .arch x64; mov eax, 0; mov ecx, libc::EBUSY; cmovne eax, ecx; ret);
    }

    /// And to release it. It is not known whether waiters sleep as a private futex or as a shared one.
    fn release_word(&mut self, lock: &Description) {
        dynasm!(self.asm; .arch x64; xor eax, eax);
        match lock.size {
            1 => dynasm!(self.asm; .arch x64; xchg [rdi], al),
            2 => dynasm!(self.asm; .arch x64; xchg [rdi], ax),
            4 => dynasm!(self.asm; .arch x64; xchg [rdi], eax),
            _ => dynasm!(self.asm; .arch x64; xchg [rdi], rax),
        }
        dynasm!(self.asm; .arch x64; mov rcx, QWORD lock.held as i64; cmp rax, rcx; je >done);
        for operation in [libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, libc::FUTEX_WAKE] {
            dynasm!(self.asm; .arch x64; mov eax, libc::SYS_futex as i32; mov esi, operation; mov edx, 1; syscall; test rax, rax; jg >done);
        }
        dynasm!(self.asm; .arch x64; done:; ret);
    }

    /// Says whether it is the turn of the ticket in `rsi`. Returns the function that waits until it is.
    fn watch_turn(&mut self, lock: &Description) -> Address {
        dynasm!(self.asm; .arch x64; ->is_turn:);
        match lock.turn_size {
            1 => dynasm!(self.asm; .arch x64; cmp [rdi + lock.turn], sil),
            2 => dynasm!(self.asm; .arch x64; cmp [rdi + lock.turn], si),
            4 => dynasm!(self.asm; .arch x64; cmp [rdi + lock.turn], esi),
            _ => dynasm!(self.asm; .arch x64; cmp [rdi + lock.turn], rsi),
        }
        self.busy_unless_zero_flag();
        let wait = self.here();
        dynasm!(self.asm; .arch x64
            ; again:
            ; mov edx, 256
            ; spin:
            ; call ->is_turn
            ; test eax, eax
            ; jz >done
            ; pause
            ; dec edx
            ; jnz <spin
            ; mov eax, libc::SYS_sched_yield as i32
            ; syscall
            ; jmp <again
            ; done:
            ; ret
        );
        wait
    }

    /// Appends instructions from elsewhere, and then a jump if there is somewhere to go.
    fn copy(&mut self, instructions: &[Instruction], then: Option<u64>, moved: &mut Moved) -> Result<()> {
        let (code, places) = relocated(instructions, then.map(Address), self.here())?;
        self.asm.extend(code);
        moved.extend(places);
        Ok(())
    }
}

/// Makes the gate of a site, at `at`, for the hook with this index in a module that is loaded at `bias`.
pub fn build(
    runtime: &Runtime,
    planned: &Planned,
    bias: u64,
    (at, index): (Address, usize),
    moved: &mut Moved,
) -> Result<(Vec<u8>, Hook)> {
    let (start, site_at) = (bias.wrapping_add(planned.start), bias.wrapping_add(planned.at));
    let all: Vec<Instruction> = Decoder::with_ip(64, &planned.bytes, start, DecoderOptions::NONE).into_iter().collect();
    let (end, position) = (start + planned.moved as u64, all.partition_point(|instruction| instruction.ip() < site_at));
    let own = *all.get(position).context("its instruction is missing")?;
    let (before, after) = (&all[..position], &all[position + 1..]);
    let mut b = Builder { asm: Asm::new(at.0 as usize), at, runtime, own };
    let mut site = Site { at: site_at, act: planned.act, before: site_at, after: own.next_ip(), ..Site::default() };
    let (mut original, mut relatives) = (Address(site_at), [0; 3]);
    let (role, lock) = role_of(&planned.purpose);
    match lock {
        _ if planned.moved == 0 => {}
        Some(lock) if lock.protocol == Protocol::Functions => {
            b.wrap_function(lock.returns.is_some())?;
            (original, site.before) = (b.here(), b.here().0);
            b.copy(&all, Some(end), moved)?;
        }
        Some(lock) => {
            let acquires = matches!(role, Role::Acquire { .. });
            b.copy(before, None, moved)?;
            match (runtime.profile, acquires) {
                (true, true) => {}
                (true, false) => {
                    b.park_first(Some(-i64::from(lock.turn)))?;
                    b.call(|_| ());
                    b.unpark_first();
                }
                (false, _) => b.offer(lock.size)?,
            }
            site.before = b.here().0;
            b.copy(&[own], None, moved)?;
            (runtime.profile && acquires).then(|| b.report(lock)).transpose()?;
            site.after = b.here().0;
            b.copy(after, Some(end), moved)?;
            (original, relatives) = (b.here(), [0, b.here().0, 0]);
            match (runtime.profile, lock.protocol) {
                (true, Protocol::Ticket) if acquires => original = b.watch_turn(lock),
                (true, _) => {
                    dynasm!(b.asm; .arch x64; test rsi, rsi);
                    b.busy_unless_zero_flag();
                }
                (false, _) => {
                    dynasm!(b.asm; .arch x64; mov eax, libc::EBUSY; ret);
                    relatives[1] = b.here().0;
                    b.try_word(lock);
                    relatives[0] = b.here().0;
                    b.release_word(lock);
                }
            }
        }
        None => {
            b.copy(before, None, moved)?;
            b.announce_system_call(|b| b.copy(after, Some(end.max(own.next_ip())), &mut Moved::new()))?;
            b.copy(if end > site_at { &all[position..] } else { &[] }, Some(end), moved)?;
            original = b.here();
            b.make_sigaction();
        }
    }
    let entry = b.here();
    dynasm!(b.asm; .arch x64; ->hook:; mov eax, index as i32; mov r11, QWORD runtime.entry.0 as i64; jmp r11; .align 16);
    site.gate = [at.0, b.here().0];
    lock.inspect(|lock| describe_operands(&mut site, &own, lock, matches!(role, Role::Release(_))));
    let patch = (planned.moved != 0)
        .then(|| jump_patch(Address(start)..Address(end), &planned.bytes[..sle_abi::setup::JUMP_BYTES], at));
    let function =
        FUNCTIONS.iter().position(|function| function.role == role).context("the catalogue lacks its role")? as u64;
    let hook = Hook {
        entry: entry.0.into(),
        original: original.0,
        relatives,
        function,
        patch: patch.transpose()?.unwrap_or_default(),
        site,
    };
    Ok((b.asm.finalize()?, hook))
}

fn role_of(purpose: &Purpose) -> (Role, Option<&Description>) {
    let family = |lock: &Description| match lock.protocol {
        Protocol::Functions => Family::Custom,
        _ if lock.size < 4 => Family::Byte,
        _ => Family::Word,
    };
    match purpose {
        Purpose::Acquire(lock) => {
            (Role::Acquire { family: family(lock), shared: false, patience: Patience::Endless }, Some(lock))
        }
        Purpose::Release(lock) => (Role::Release(family(lock)), Some(lock)),
        Purpose::SystemCall => (Role::Serve(Service::RawSystemCall), None),
    }
}

fn describe_operands(site: &mut Site, own: &Instruction, lock: &Description, releases: bool) {
    (site.size, site.is_function) = (lock.size, lock.protocol == Protocol::Functions);
    if site.is_function {
        (site.base, site.index, site.to) = (number(Register::RDI), NO_REGISTER, lock.returns.unwrap_or(0));
    } else if site.act != Act::None {
        (site.from, site.to) = if releases { (lock.held, lock.free) } else { (lock.free, lock.held) };
        (site.base, site.index, site.register) =
            (number(own.memory_base()), number(own.memory_index()), number(own.op1_register()));
        (site.scale, site.displacement) = (own.memory_index_scale() as u8, own.memory_displacement64());
    }
}
