//! Sends every memory access of a program to the frontend.
//!
//! Inline code appends to the thread's buffer, and calls out only when that is full.

use crate::whole::analysis::Analysis;
use crate::whole::calls::SystemCall;
use crate::whole::threads::Thread;
use alloc::boxed::Box;
use iced_x86::{ConditionCode, Register};
use sle_abi::stream::BATCH_WORDS;
use sle_abi::whole::traced::{READS, SIZE_SHIFT, WRITES};
use sle_dbt::asm::{Op, at};
use sle_dbt::{ADDRESS, Access, Emitter, Events, Extent, Tool, Use, VALUE};

/// The slots that hold the next free place in the buffer, and its end.
const NEXT: usize = 0;
const END: usize = 1;
/// The slot in which a repeated access is described to the host.
const ELEMENT: usize = 2;

/// The numbers that the inline code calls out with.
const FULL: u32 = 0;
const REPEATED: u32 = 1;

const DIRECTION_FLAG: u64 = 1 << 10;

type Buffer = [u64; BATCH_WORDS];

pub struct Tracer;

impl Tool for Tracer {
    fn events(&self, _variant: u8) -> Events {
        Events::ACCESSES
    }

    fn observe(&self, e: &mut Emitter, access: &Access) {
        let kind = match access.how {
            Use::Read => READS,
            Use::Write | Use::PartialWrite => WRITES,
            Use::Update => READS | WRITES,
        };
        let description = e.pc().0 | (access.size as u64) << SIZE_SHIFT | kind;
        e.address(access);
        if access.extent() == Extent::Repeated {
            e.constant(VALUE, description);
            e.store(Thread::slot(ELEMENT), VALUE);
            return e.call_host(REPEATED);
        }
        e.keep_flags();
        e.load(VALUE, Thread::slot(NEXT), 8);
        e.store(at(VALUE, 0), ADDRESS);
        e.constant(ADDRESS, description);
        e.store(at(VALUE, 8), ADDRESS);
        e.op_constant(Op::Add, VALUE, 16);
        e.store(Thread::slot(NEXT), VALUE);
        e.op(Op::Cmp, VALUE, Thread::slot(END));
        let done = e.label();
        let full = e.out_of_line(|e| {
            e.call_host(FULL);
            e.jump(done);
        });
        e.jump_if(ConditionCode::e, full);
        e.bind(done);
        e.restore_flags();
    }
}

fn buffer(thread: &Thread) -> *mut Buffer {
    core::ptr::with_exposed_provenance_mut(thread.slots[END] as usize - size_of::<Buffer>())
}

fn send(thread: &mut Thread) {
    let words = BATCH_WORDS - (thread.slots[END] - thread.slots[NEXT]) as usize / size_of::<u64>();
    // SAFETY: the buffer is this thread's own.
    crate::whole::send(thread, &unsafe { &*buffer(thread) }[..words]);
    thread.slots[NEXT] = buffer(thread).addr() as u64;
}

impl Analysis for Tracer {
    fn called(&self, thread: &mut Thread, number: u32, address: u64) -> u64 {
        send(thread);
        if number == REPEATED {
            let description = thread.slots[ELEMENT];
            let size = (description & !(READS | WRITES)) >> SIZE_SHIFT;
            let step = if thread.context.rflags & DIRECTION_FLAG == 0 { size } else { size.wrapping_neg() };
            for element in 0..thread.context.get(Register::RCX) {
                let next = core::ptr::with_exposed_provenance_mut::<[u64; 2]>(thread.slots[NEXT] as usize);
                // SAFETY: the buffer is never left full.
                unsafe { next.write([address.wrapping_add(step.wrapping_mul(element)), description]) };
                thread.slots[NEXT] += 16;
                if thread.slots[NEXT] == thread.slots[END] {
                    send(thread);
                }
            }
        }
        0
    }

    /// A call may wake another thread, or end the process.
    fn before_system_call(&self, thread: &mut Thread, _call: &SystemCall) {
        send(thread);
    }

    fn thread_started(&self, thread: &mut Thread) {
        let buffer = Box::into_raw(Box::<Buffer>::new_uninit()).expose_provenance() as u64;
        (thread.slots[NEXT], thread.slots[END]) = (buffer, buffer + size_of::<Buffer>() as u64);
    }

    fn thread_ended(&self, thread: &mut Thread) {
        if thread.slots[END] != 0 {
            send(thread);
            // SAFETY: the buffer came from `thread_started`, and the thread has no more use for it.
            drop(unsafe { Box::from_raw(buffer(thread).cast::<core::mem::MaybeUninit<Buffer>>()) });
        }
    }
}
