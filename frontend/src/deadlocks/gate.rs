//! The start of a gate in this mode. Most lock calls take or release a mutex that is free and is the thread's
//! only one. The gate notes those in the thread's [`Holds`] itself, and goes on to the real function. Each
//! load here costs a program of tiny sections about 2%.

use crate::supervisor::tracee::Address;
use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use sle_abi::catalogue::{Family, Patience, Role};
use sle_abi::deadlocks::{Hold, Holds, MUTEX_TAG_AT, Seats, THREAD_ID_AT};
use std::mem::offset_of;

// The thread's id and its number of locks are compared and stored as one word.
const _: () = assert!(offset_of!(Holds, thread) == 0 && offset_of!(Holds, depth) == 4);
const ONE_LOCK: i8 = 32;

const fn first_hold(field: usize) -> i8 {
    (offset_of!(Holds, held) + field) as i8
}

/// Emits code that falls through to the real function or jumps to the gate's `->runtime`.
pub fn gate(asm: &mut VecAssembler<X64Relocation>, role: Role, seats: Address) {
    match role {
        Role::Acquire { family: Family::Mutex, patience: Patience::Endless, .. } => {
            // The line is about to be written, and reading it first would fetch it twice.
            dynasm!(asm; .arch x64; prefetchw [rdi]);
            find_seat(asm, seats);
            dynasm!(asm; .arch x64
                ; cmp r10, [r11]
                ; jne ->runtime
                ; cmp DWORD [rdi], 0
                ; jne ->runtime
                ; bts r10, BYTE ONE_LOCK
                ; mov [r11], r10
                ; mov [BYTE r11 + first_hold(offset_of!(Hold, lock))], rdi
                ; mov rax, [rsp]
                ; mov [BYTE r11 + first_hold(offset_of!(Hold, site))], rax
                ; mov rax, [BYTE rdi + MUTEX_TAG_AT as i8]
                ; mov [BYTE r11 + first_hold(offset_of!(Hold, tag))], rax
            );
        }
        Role::Release(Family::Mutex) => {
            find_only_hold(asm, seats);
            dynasm!(asm; .arch x64
                ; cmp [BYTE r11 + first_hold(offset_of!(Hold, lock))], rdi
                ; jne ->runtime
                ; mov [r11], r10
            );
        }
        Role::Wait(Family::Mutex) => find_only_hold(asm, seats),
        _ => dynasm!(asm; .arch x64; jmp ->runtime),
    }
}

/// Leaves the thread's id in `r10`, and in `r11` the [`Holds`] at its seat, which may be another thread's.
fn find_seat(asm: &mut VecAssembler<X64Relocation>, seats: Address) {
    dynasm!(asm; .arch x64
        ; fs mov r10d, [THREAD_ID_AT as i32]
        ; movzx eax, r10w
        ; mov r11, QWORD seats.0 as i64
        ; add r11, [BYTE r11 + 8 * rax + offset_of!(Seats, distances) as i8]
    );
}

/// Likewise, provided that they are its own and that it holds one lock.
fn find_only_hold(asm: &mut VecAssembler<X64Relocation>, seats: Address) {
    find_seat(asm, seats);
    dynasm!(asm; .arch x64; mov rax, r10; bts rax, BYTE ONE_LOCK; cmp rax, [r11]; jne ->runtime);
}
