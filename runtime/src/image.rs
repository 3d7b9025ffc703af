//! The runtime as a freestanding executable: what a C library would otherwise provide.
#![no_std]
#![no_main]

use core::arch::global_asm;
use sle_runtime::heap::Heap;

#[global_allocator]
static HEAP: Heap = Heap;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    sle_runtime::whole::fail_if_running(info);
    sle_runtime::section::give_up()
}

// The string instructions leave the application's vector registers alone, but start slowly, so
// short copies are done by hand.
global_asm!(
    ".globl memcpy, memmove, memset, memcmp, bcmp, strlen, rust_eh_personality, _Unwind_Resume",
    "memmove:",
    "mov rax, rdi; sub rax, rsi; cmp rax, rdx; jae memcpy",
    "mov rax, rdi",
    "2: sub rdx, 1; jb 9f",
    "movzx ecx, byte ptr [rsi + rdx]; mov [rdi + rdx], cl; jmp 2b",
    "memcpy:",
    "mov rax, rdi",
    "cmp rdx, 64; jae 5f",
    "3: cmp rdx, 8; jb 4f",
    "mov rcx, [rsi]; mov [rdi], rcx; add rsi, 8; add rdi, 8; sub rdx, 8; jmp 3b",
    "4: sub rdx, 1; jb 9f",
    "movzx ecx, byte ptr [rsi]; mov [rdi], cl; inc rsi; inc rdi; jmp 4b",
    "5: mov rcx, rdx; rep movsb",
    "9: ret",
    "memset:",
    "mov r8, rdi; mov eax, esi",
    "cmp rdx, 32; jae 3f",
    "2: sub rdx, 1; jb 4f",
    "mov [rdi + rdx], al; jmp 2b",
    "3: mov rcx, rdx; rep stosb",
    "4: mov rax, r8; ret",
    "memcmp:",
    "bcmp:",
    "xor eax, eax",
    "2: sub rdx, 1; jb 3f",
    "movzx eax, byte ptr [rdi]; movzx ecx, byte ptr [rsi]; inc rdi; inc rsi; sub eax, ecx; jz 2b",
    "3: ret",
    "strlen:",
    "mov rax, -1",
    "2: inc rax; cmp byte ptr [rdi + rax], 0; jne 2b",
    "ret",
    // Named by the precompiled core library, and never reached since panics do not unwind.
    "rust_eh_personality:",
    "_Unwind_Resume:",
    "ud2",
);
