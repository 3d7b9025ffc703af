//! Moving a thread between the cache and the host.
//!
//! The host is *called*, so its own calls and returns leave the processor's return predictor as the
//! application had it. It keeps no frame from one exit to the next. Like the host of a section it is
//! baseline x86-64, so only the low halves of sixteen vector registers need saving.

use super::context::{Context, Exit};
use crate::address::CacheAddr;
use core::arch::global_asm;
use core::mem::offset_of;
use iced_x86::Register;

/// The direction and alignment-check flags, which the host needs clear.
const UNUSUAL_FLAGS: u32 = 1 << 10 | 1 << 18;

global_asm!(
    ".macro whole_registers op",
    "\\op rax, 0; \\op rcx, 1; \\op rdx, 2; \\op rbx, 3; \\op rsp, 4; \\op rbp, 5; \\op rsi, 6; \\op rdi, 7",
    "\\op r8, 8; \\op r9, 9; \\op r12, 12; \\op r13, 13; \\op r14, 14; \\op r15, 15",
    ".endm",
    ".macro whole_save name, number",
    "mov qword ptr gs:[{registers} + 8 * \\number], \\name",
    ".endm",
    ".macro whole_load name, number",
    "mov \\name, qword ptr gs:[{registers} + 8 * \\number]",
    ".endm",
    ".macro whole_routine name",
    ".globl \\name; .hidden \\name",
    "\\name:",
    ".endm",
    //
    // A return that no call site claims is looked up as a jump.
    ".p2align 4",
    "whole_routine sle_whole_return_missed",
    "mov rcx, qword ptr gs:[{target}]",
    "mov [rsp - 8], rcx",
    "crc32 ecx, dword ptr gs:[{variant}]",
    "lea ecx, [8 * rcx]",
    "movzx ecx, cx",
    "jmp qword ptr gs:[{targets} + rcx]",
    //
    "whole_routine sle_whole_jump_missed",
    "whole_load rcx, 1",
    "whole_routine sle_whole_adopt",
    "mov dword ptr gs:[{exit_code}], {missed}",
    "whole_routine sle_whole_exit",
    "whole_save r10, 10; whole_save r11, 11",
    "whole_routine sle_whole_called",
    "mov qword ptr gs:[{address}], r11",
    "whole_registers whole_save",
    "mov rsp, qword ptr gs:[{host_stack}]",
    "pushfq; pop rax",
    "mov qword ptr gs:[{rflags}], rax",
    "test eax, {unusual}; jz 2f",
    "and eax, ~{unusual}; push rax; popfq",
    "2:",
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "movaps xmmword ptr gs:[{vectors} + 16 * \\n], xmm\\n",
    ".endr",
    "mov rdi, qword ptr gs:[{own_address}]",
    "call qword ptr gs:[{host}]",
    //
    "whole_routine sle_whole_resume",
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "movaps xmm\\n, xmmword ptr gs:[{vectors} + 16 * \\n]",
    ".endr",
    // `popfq` is slow, so the status flags are set by hand. The shift makes the overflow flag the sign.
    "mov eax, dword ptr gs:[{rflags}]",
    "test eax, {unusual}; jz 2f",
    "push rax; popfq",
    "2: mov ecx, eax; shl ecx, 20; and ecx, 0x80000000; add ecx, ecx",
    "mov ah, al; sahf",
    "whole_registers whole_load",
    "mov r11, qword ptr gs:[{address}]",
    "mov r10, qword ptr gs:[{value}]",
    "jmp qword ptr gs:[{last_step}]",
    "whole_routine sle_whole_jump",
    "jmp qword ptr gs:[{resume}]",
    "whole_routine sle_whole_trap",
    "int3",
    "whole_routine sle_whole_trapped",
    "ud2",
    "whole_routine sle_whole_depart",
    "wrgsbase r11",
    "jmp rcx",
    registers = const offset_of!(Context, common.registers),
    vectors = const offset_of!(Context, common.vectors),
    address = const offset_of!(Context, common.address),
    value = const offset_of!(Context, common.value),
    resume = const offset_of!(Context, common.resume),
    host_stack = const offset_of!(Context, common.host_stack),
    exit_code = const offset_of!(Context, common.exit_code),
    last_step = const offset_of!(Context, common.last_step),
    targets = const offset_of!(Context, common.targets),
    rflags = const offset_of!(Context, rflags),
    target = const offset_of!(Context, target),
    variant = const offset_of!(Context, variant),
    own_address = const offset_of!(Context, own_address),
    host = const offset_of!(Context, host),
    missed = const Exit::Missed.encode(),
    unusual = const UNUSUAL_FLAGS,
);

unsafe extern "C" {
    /// Enters the cache as if the host had returned. Its frames are abandoned.
    #[link_name = "sle_whole_resume"]
    pub fn resume() -> !;
    fn sle_whole_return_missed();
    fn sle_whole_jump_missed();
    fn sle_whole_adopt();
    fn sle_whole_exit();
    fn sle_whole_called();
    fn sle_whole_jump();
    fn sle_whole_trap();
    fn sle_whole_trapped();
    fn sle_whole_depart();
}

fn address_of(routine: unsafe extern "C" fn()) -> u64 {
    routine as usize as u64
}

/// The ways out for a tool, for an exact state, for a jump and for a return.
pub(super) fn exit_routines() -> [u64; 4] {
    [sle_whole_called, sle_whole_exit, sle_whole_jump_missed, sle_whole_return_missed].map(address_of)
}

pub(super) fn jump() -> u64 {
    address_of(sle_whole_jump)
}

pub(super) fn trap() -> u64 {
    address_of(sle_whole_trap)
}

/// What a thread that a signal found outside the cache's own memory is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// It is on its way from one fragment to another.
    Passing,
    /// It is entering the cache, and has every register restored.
    Entering,
    /// It has yet to pass the point where [`Context::trap_on_entry`] takes effect.
    Host,
}

impl Whereabouts {
    /// Those of a thread at `rip`.
    pub fn of(rip: u64) -> Self {
        if (address_of(sle_whole_return_missed)..address_of(sle_whole_jump_missed)).contains(&rip) {
            Self::Passing
        } else if (jump()..=address_of(sle_whole_trapped)).contains(&rip) {
            Self::Entering
        } else {
            Self::Host
        }
    }
}

impl Context {
    /// Where to send a native thread, with `%gs` at its context, for it to exit with
    /// [`Exit::Missed`] and so come into the cache.
    pub fn adoption_routine() -> u64 {
        address_of(sle_whole_adopt)
    }

    /// Makes the next entry go to the application's own code instead, with its own `%gs`. The target
    /// must be a `syscall`, which is about to overwrite the two registers that this takes.
    pub fn depart_at_system_call(&mut self) {
        self.set(Register::RCX, self.target);
        self.set(Register::R11, self.gs_base);
        self.resume_at(CacheAddr(address_of(sle_whole_depart)));
    }
}
