//! Moving a thread between the host's Rust code, the code cache and the application.
//!
//! The host is compiled for baseline x86-64, so it touches only the low halves of the first
//! sixteen vector registers, and never the x87 or mask registers. Only those halves are saved,
//! and not even they, nor the flags, at an intercepted function, where both are dead.

use crate::context::{Context, Exit};
use core::arch::global_asm;
use core::mem::offset_of;

global_asm!(
    ".macro each_register op",
    "\\op rcx, 1; \\op rdx, 2; \\op rbx, 3; \\op rsp, 4; \\op rbp, 5; \\op rsi, 6; \\op rdi, 7",
    "\\op r8, 8; \\op r9, 9; \\op r12, 12; \\op r14, 14; \\op r15, 15",
    ".endm",
    ".macro save_register name, number",
    "mov qword ptr gs:[{registers} + 8 * \\number], \\name",
    ".endm",
    ".macro load_register name, number",
    "mov \\name, qword ptr gs:[{registers} + 8 * \\number]",
    ".endm",
    ".macro load_application",
    "cmp byte ptr gs:[{vectors_saved}], 0",
    "je 1f",
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "movaps xmm\\n, xmmword ptr gs:[{vectors} + 16 * \\n]",
    ".endr",
    "mov eax, dword ptr gs:[{flags}]",
    "add al, 0x7f",
    "sahf",
    "1:",
    "load_register rax, 0",
    "each_register load_register",
    ".endm",
    ".macro routine name",
    ".globl \\name; .hidden \\name",
    "\\name:",
    ".endm",
    //
    ".p2align 4",
    "routine sle_dbt_enter",
    "push rbx; push rbp; push r12; push r13; push r14; push r15",
    "mov qword ptr gs:[{host_stack}], rsp",
    "load_application",
    "mov r11, qword ptr gs:[{address}]",
    "mov r10, qword ptr gs:[{value}]",
    "mov r13, qword ptr gs:[{cursor}]",
    "jmp qword ptr gs:[{resume}]",
    //
    "routine sle_dbt_fault",
    "mov dword ptr gs:[{exit_code}], 0",
    ".p2align 4",
    "routine sle_dbt_exit",
    "save_register rax, 0",
    "lahf",
    "seto al",
    "mov dword ptr gs:[{flags}], eax",
    "mov qword ptr gs:[{value}], r10",
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "movaps xmmword ptr gs:[{vectors} + 16 * \\n], xmm\\n",
    ".endr",
    "mov byte ptr gs:[{vectors_saved}], 1",
    "jmp 2f",
    "routine sle_dbt_exit_at_call",
    "save_register rax, 0",
    "mov byte ptr gs:[{vectors_saved}], 0",
    "2: each_register save_register",
    "mov qword ptr gs:[{address}], r11",
    "mov qword ptr gs:[{cursor}], r13",
    "mov rsp, qword ptr gs:[{host_stack}]",
    "pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx",
    "ret",
    //
    ".p2align 4",
    "routine sle_dbt_leave",
    "load_application",
    "load_register r10, 10; load_register r11, 11; load_register r13, 13",
    "mov dword ptr gs:[{inside}], 0",
    "routine sle_dbt_left",
    "jmp qword ptr gs:[{last_step}]",
    "routine sle_dbt_jump",
    "jmp qword ptr gs:[{resume}]",
    "routine sle_dbt_trap",
    "hlt",
    registers = const offset_of!(Context, registers),
    vectors = const offset_of!(Context, vectors),
    vectors_saved = const offset_of!(Context, vectors_saved),
    flags = const offset_of!(Context, flags),
    address = const offset_of!(Context, address),
    value = const offset_of!(Context, value),
    cursor = const offset_of!(Context, cursor),
    resume = const offset_of!(Context, resume),
    host_stack = const offset_of!(Context, host_stack),
    exit_code = const offset_of!(Context, exit_code),
    inside = const offset_of!(Context, inside),
    last_step = const offset_of!(Context, last_step),
);

unsafe extern "C" {
    fn sle_dbt_enter(context: *mut Context);
    /// Restores the application's registers from the thread's [`Context`] and continues natively
    /// where [`Context::leave_to`] said. Jump here from assembly; the host's frames are abandoned.
    #[link_name = "sle_dbt_leave"]
    pub fn leave() -> !;
    fn sle_dbt_exit();
    fn sle_dbt_exit_at_call();
    fn sle_dbt_fault();
    fn sle_dbt_left();
    fn sle_dbt_jump();
    fn sle_dbt_trap();
}

fn address_of(routine: unsafe extern "C" fn()) -> u64 {
    routine as usize as u64
}

/// The usual way out of the cache, and the one for an intercepted function.
pub(crate) fn exit_routines() -> [u64; 2] {
    [address_of(sle_dbt_exit), address_of(sle_dbt_exit_at_call)]
}

pub(crate) fn last_step(trap: bool) -> u64 {
    address_of(if trap { sle_dbt_trap } else { sle_dbt_jump })
}

/// For a signal that arrived at `rip`: if the thread had all but left, the application address
/// that it was bound for, and whether this is the trap that [`Context::trap_on_leave`] asked for.
pub fn interrupted_leave(rip: u64, context: &Context) -> Option<(crate::AppAddr, bool)> {
    let leaving = (address_of(sle_dbt_left)..=address_of(sle_dbt_trap)).contains(&rip);
    leaving.then_some((crate::AppAddr(context.resume), rip == address_of(sle_dbt_trap)))
}

impl Context {
    /// Where a signal handler points a thread that faulted in the cache, to make [`Self::run`]
    /// return [`Exit::Faulted`].
    pub fn fault_routine() -> u64 {
        address_of(sle_dbt_fault)
    }

    /// Runs translated code until it exits.
    ///
    /// # Safety
    /// `%gs` points at `context`, which is prepared for the cache that its resume address is in.
    /// The pointer must also cover whatever the tool keeps behind the context.
    #[inline(always)]
    pub unsafe fn run(context: *mut Self) -> Exit {
        // SAFETY: the caller's promises are what the routine and the translated code rely on.
        unsafe {
            sle_dbt_enter(context);
            Exit::decode((*context).exit_code, (*context).value)
        }
    }
}
