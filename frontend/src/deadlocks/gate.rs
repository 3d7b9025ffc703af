//! The start of a gate in this mode. Most lock calls take or release a plain mutex that is free and is the
//! thread's only one. The gate notes those in the thread's [`Holds`] itself, and goes on to the real function.

use crate::supervisor::tracee::Address;
use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use sle_abi::catalogue::{Family, Patience, Role};
use sle_abi::deadlocks::{Hold, Holds, MUTEX_KIND_AT, MUTEX_SPECIAL, MUTEX_TAG_AT, SEATS, THREAD_ID_AT};
use std::mem::offset_of;

const DEPTH: i32 = offset_of!(Holds, depth) as i32;

const fn first_hold(field: usize) -> i32 {
    (offset_of!(Holds, held) + field) as i32
}

/// Emits code that falls through to the real function or jumps to the gate's `->runtime`.
pub fn gate(asm: &mut VecAssembler<X64Relocation>, role: Role, seats: Address) {
    match role {
        Role::Acquire { family: Family::Mutex, patience: Patience::Endless, .. } => {
            // The line is about to be written, and reading it first would fetch it twice.
            dynasm!(asm; .arch x64; prefetchw [rdi]);
            find_holds(asm, seats, 0);
            dynasm!(asm; .arch x64
                ; cmp DWORD [rdi], 0
                ; jne ->runtime
                ; test DWORD [rdi + MUTEX_KIND_AT as i32], MUTEX_SPECIAL as i32
                ; jnz ->runtime
                ; mov DWORD [r11 + DEPTH], 1
                ; mov rax, [rsp]
                ; mov [r11 + first_hold(offset_of!(Hold, site))], rax
                ; mov rax, [rdi + MUTEX_TAG_AT as i32]
                ; mov [r11 + first_hold(offset_of!(Hold, tag))], rax
                ; mov [r11 + first_hold(offset_of!(Hold, lock))], rdi
            );
        }
        Role::Release(Family::Mutex) => {
            find_holds(asm, seats, 1);
            dynasm!(asm; .arch x64
                ; cmp [r11 + first_hold(offset_of!(Hold, lock))], rdi
                ; jne ->runtime
                ; mov QWORD [r11 + first_hold(offset_of!(Hold, lock))], 0
                ; mov DWORD [r11 + DEPTH], 0
            );
        }
        Role::Wait(Family::Mutex) => find_holds(asm, seats, 1),
        _ => dynasm!(asm; .arch x64; jmp ->runtime),
    }
}

/// Leaves the thread's [`Holds`] in `r11`, provided that it has a seat and holds `depth` locks.
fn find_holds(asm: &mut VecAssembler<X64Relocation>, seats: Address, depth: i32) {
    dynasm!(asm; .arch x64
        ; fs mov r10d, [THREAD_ID_AT as i32]
        ; mov eax, r10d
        ; and eax, SEATS as i32 - 1
        ; mov r11, QWORD seats.0 as i64
        ; mov r11, [r11 + 8 * rax]
        ; test r11, r11
        ; jz ->runtime
        ; cmp r10d, [r11 + offset_of!(Holds, thread) as i32]
        ; jne ->runtime
        ; fs mov rax, [0]
        ; cmp rax, [r11 + offset_of!(Holds, control_block) as i32]
        ; jne ->runtime
        ; cmp DWORD [r11 + DEPTH], depth
        ; jne ->runtime
    );
}
