//! The live part of a stopped thread's stack, and the signal frames in it.

use super::pause::Thread;
use crate::supervisor::tracee::Address;
use libc::{REG_RIP, REG_RSP, ucontext_t};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use sle_abi::frames::is_signal_context;
use std::io::IoSliceMut;
use std::mem::offset_of;

const CHUNK: u64 = 32 << 10;
/// How much is read of a stack whose end can be told,
const DEEPEST: u64 = 64 << 20;
/// and of one that lies somewhere in the heap.
const DEEPEST_UNBOUNDED: u64 = 256 << 10;
/// Handlers that interrupt each other are followed across this many stacks.
const MOST_STACKS: usize = 8;

const fn register(number: i32) -> usize {
    offset_of!(ucontext_t, uc_mcontext) + 8 * number as usize
}

/// What a signal handler will return to.
pub struct SignalFrame {
    context: Address,
    pub rip: u64,
    pub rsp: u64,
    /// The alternate stack that returning puts in force.
    pub alternate: std::ops::Range<u64>,
}

impl SignalFrame {
    /// The frame whose context is at `address` and starts with `words`, if it is one.
    fn at(address: u64, words: &[u64]) -> Option<Self> {
        let field = |offset: usize| words.get(offset / 8).copied();
        let (stack, size) =
            (field(offset_of!(ucontext_t, uc_stack.ss_sp))?, field(offset_of!(ucontext_t, uc_stack.ss_size))?);
        is_signal_context(address, words).then_some(Self {
            context: Address(address),
            rip: field(register(REG_RIP))?,
            rsp: field(register(REG_RSP))?,
            alternate: stack..stack.saturating_add(size),
        })
    }

    pub fn rip_field(&self) -> Address {
        self.context + register(REG_RIP)
    }

    pub fn alternate_field(&self) -> Address {
        self.context + offset_of!(ucontext_t, uc_stack)
    }
}

#[derive(Default)]
pub struct Stack {
    /// Runs of words, each with its address.
    parts: Vec<(u64, Vec<u64>)>,
    pub frames: Vec<SignalFrame>,
}

/// The words from `start` up to `end` or to a guard page, which `/proc/PID/mem` would read through.
fn read(thread: Pid, start: u64, end: u64) -> Vec<u64> {
    let (mut words, mut chunk) = (Vec::new(), [0; CHUNK as usize]);
    for at in (start..end).step_by(CHUNK as usize) {
        let remote = RemoteIoVec { base: at as usize, len: CHUNK.min(end - at) as usize };
        let length = process_vm_readv(thread, &mut [IoSliceMut::new(&mut chunk)], &[remote]).unwrap_or(0);
        words.extend(chunk[..length].as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)));
        if length < remote.len {
            break;
        }
    }
    words
}

impl Stack {
    /// `first_stack` is an address near the top of the stack that the process started on.
    pub fn of(thread: &Thread, first_stack: u64) -> Self {
        let (mut stack, mut next) = (Self::default(), Some(thread.registers.rsp));
        while let Some(pointer) = next.take().filter(|_| stack.parts.len() < MOST_STACKS) {
            let start = pointer & !7;
            // A thread's control block lies at the top of its stack.
            let top = [thread.registers.fs_base, first_stack].into_iter().find(|top| top.wrapping_sub(start) < DEEPEST);
            let mut words = read(thread.id, start, top.unwrap_or(start.saturating_add(DEEPEST_UNBOUNDED)));
            for index in 0..words.len() {
                let Some(frame) = SignalFrame::at(start + 8 * index as u64, &words[index..]) else { continue };
                if frame.alternate.contains(&start) && !frame.alternate.contains(&frame.rsp) {
                    next = Some(frame.rsp);
                    words.truncate(index);
                }
                stack.frames.push(frame);
                if next.is_some() {
                    break;
                }
            }
            stack.parts.push((start, words));
        }
        stack
    }

    /// Each word with its address, innermost first.
    pub fn words(&self) -> impl Iterator<Item = (u64, u64)> {
        self.parts.iter().flat_map(|(start, words)| (*start..).step_by(8).zip(words.iter().copied()))
    }
}
