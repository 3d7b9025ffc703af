//! What system calls mean: futexes, descriptors and signals order threads, threads start and end, new mappings
//! have no past, and the kernel reads and writes buffers.

use super::sites::{self, Kind, Library, Site};
use super::watcher::{Watcher, slot};
use super::{detector, has_threads, marks, report, shared};
use crate::sys;
use crate::whole::calls::SystemCall;
use crate::whole::regions::pages;
use crate::whole::threads::Thread;
use crate::whole::{code, user};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use linux_raw_sys::errno::ETIMEDOUT;
use linux_raw_sys::general::*;
use sle_abi::catalogue::{Role, Service};
use sle_abi::journal::Lesson;
use sle_races::Identity;

const WORD: u64 = 4;
/// These addresses stand for all pipes, sockets and their kin, and for all signals. What goes in at one
/// descriptor may come out at any other, by way of another process.
const DESCRIPTORS: u64 = 16;
const SIGNALS: u64 = 24;
/// About how much a C library keeps at a thread's `%fs`, at the top of the memory that it gives the thread.
const CONTROL_BLOCK: u64 = 2304;
/// The usual limit on the first thread's stack, and how much of that it may have used so far.
const MAIN_STACK: (u64, u64) = (8 << 20, 1 << 20);
/// What a new thread may spend before any function of the program's is sampled.
const FIRST_BUDGET: u64 = 1000;

/// The calls whose effect another thread may find at a descriptor.
#[rustfmt::skip]
const SENDING: &[u32] = &[
    __NR_write, __NR_writev, __NR_pwritev2, __NR_sendto, __NR_sendmsg, __NR_sendmmsg, __NR_sendfile, __NR_splice,
    __NR_vmsplice, __NR_tee, __NR_close, __NR_close_range, __NR_dup2, __NR_dup3, __NR_shutdown, __NR_connect,
    __NR_epoll_ctl, __NR_timerfd_settime, __NR_flock, __NR_fcntl, __NR_semop, __NR_semtimedop, __NR_msgsnd,
    __NR_mq_timedsend, __NR_io_uring_enter, __NR_io_submit,
];
/// Those that may lead to a signal, or change what one does.
#[rustfmt::skip]
const SIGNALLING: &[u32] = &[
    __NR_kill, __NR_tkill, __NR_tgkill, __NR_pidfd_send_signal, __NR_rt_sigqueueinfo, __NR_rt_tgsigqueueinfo,
    __NR_rt_sigaction, __NR_timer_settime, __NR_setitimer, __NR_alarm,
];
/// Those that find such an effect if they succeed.
#[rustfmt::skip]
const RECEIVING: &[u32] = &[
    __NR_read, __NR_readv, __NR_preadv2, __NR_recvfrom, __NR_recvmsg, __NR_recvmmsg, __NR_splice, __NR_vmsplice,
    __NR_tee, __NR_accept, __NR_accept4, __NR_flock, __NR_semop, __NR_semtimedop, __NR_msgrcv, __NR_mq_timedreceive,
    __NR_io_uring_enter, __NR_io_getevents, __NR_io_pgetevents, __NR_wait4, __NR_waitid, __NR_rt_sigtimedwait,
];
/// Those that find one unless they return zero.
const POLLING: &[u32] =
    &[__NR_poll, __NR_ppoll, __NR_select, __NR_pselect6, __NR_epoll_wait, __NR_epoll_pwait, __NR_epoll_pwait2];

/// What `clone` or `clone3` is asked for.
#[derive(Default)]
pub struct Birth {
    exit_word: u64,
    stack: Range<u64>,
    control_block: u64,
}

impl Birth {
    fn of(call: &SystemCall) -> Option<Self> {
        let [first, _, _, fourth, ..] = call.arguments;
        let (flags, exit_word, stack, control_block) = if call.number() == __NR_clone3 {
            // SAFETY: any bits are words.
            let [flags, _, exit_word, _, _, stack, size, control_block] = unsafe { user::read::<[u64; 8]>(first) }?;
            (flags, exit_word, stack..stack.saturating_add(size), control_block)
        } else {
            (first, fourth, 0..0, 0)
        };
        Some(Self {
            exit_word: if flags & u64::from(CLONE_CHILD_CLEARTID) != 0 { exit_word } else { 0 },
            stack,
            control_block,
        })
    }

    /// The stack, the thread-local variables above it, and the control block above those. They are given whole
    /// pages, so a smaller block than we expect does not bring a neighbour in.
    fn memory(&self) -> Range<u64> {
        let given = pages(self.stack.start, self.control_block + 1 - self.stack.start);
        given.start..given.end.min(self.control_block + CONTROL_BLOCK)
    }
}

fn waits(operation: u64) -> bool {
    let waiting =
        [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_TRYLOCK_PI, FUTEX_WAIT_REQUEUE_PI];
    waiting.contains(&(operation as u32 & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME)))
}

fn is_plain_file(descriptor: u64) -> bool {
    sys::status(descriptor as usize, c"".as_ptr().expose_provenance())
        .is_some_and(|file| file.st_mode & S_IFMT == S_IFREG)
}

#[allow(non_upper_case_globals, reason = "the kernel names its calls so")]
impl Watcher {
    fn check_buffer(&mut self, thread: &Thread, address: u64, size: u64, kind: Kind) {
        if has_threads() {
            self.find_calls(thread);
            self.check_range(address, size, Site::new(thread.context.target().pc.0, kind, 0));
        }
    }

    pub fn before_system_call(&mut self, thread: &mut Thread, call: &SystemCall) {
        self.check_log(thread);
        let (detector, [first, second, third, _, fifth, _]) = (detector(), call.arguments);
        if matches!(call.number(), __NR_write | __NR_pwrite64 | __NR_sendto) {
            self.check_buffer(thread, second, third, Kind::Read);
        }
        if call.number() == __NR_futex && self.opaque.is_none() {
            Library::at(thread.context.target().pc.0).is_none().then(marks::expect);
            self.prepare_to_mark();
        }
        let strand = &mut self.strand;
        match call.number() {
            __NR_futex if self.opaque.is_none() => {
                detector.mark(strand, first, WORD, false);
                if !waits(second) {
                    detector.release(strand, first, WORD);
                }
                if second as u32 & !FUTEX_PRIVATE_FLAG == FUTEX_WAKE_OP {
                    detector.release(strand, fifth, WORD);
                }
            }
            number if SENDING.contains(&number) => detector.release(strand, DESCRIPTORS, WORD),
            number if SIGNALLING.contains(&number) => {
                [SIGNALS, DESCRIPTORS].into_iter().for_each(|channel| detector.release(strand, channel, WORD));
            }
            __NR_clone | __NR_clone3 => self.birth = Birth::of(call).unwrap_or_default(),
            __NR_set_tid_address => self.await_exit_at(first),
            _ => {}
        }
    }

    pub fn after_system_call(&mut self, thread: &mut Thread, call: &SystemCall, result: i64) {
        self.note_tests();
        let (detector, strand, [first, second, third, ..]) = (detector(), &mut self.strand, call.arguments);
        let (number, value) = (call.number(), result as u64);
        match number {
            __NR_futex if self.opaque.is_none() && waits(second) && result != -i64::from(ETIMEDOUT) => {
                detector.acquire(strand, first, WORD);
            }
            _ if result < 0 => return,
            __NR_mmap => {
                detector.forget(pages(value, second));
                if third as u32 & PROT_EXEC != 0 {
                    shared().notes.forget(pages(value, second));
                }
            }
            __NR_mremap => {
                detector.forget(if value == first { pages(value, second).end } else { value }..pages(value, third).end);
            }
            __NR_shmat => detector.forget(pages(value, sys::segment_size(first))),
            __NR_read | __NR_readv | __NR_preadv2 if !has_threads() || is_plain_file(first) => {}
            _ if RECEIVING.contains(&number) || (POLLING.contains(&number) && result != 0) => {
                detector.acquire(strand, DESCRIPTORS, WORD);
            }
            __NR_fcntl if matches!(second as u32, F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW) => {
                detector.acquire(strand, DESCRIPTORS, WORD);
            }
            _ => {}
        }
        if matches!(number, __NR_read | __NR_pread64 | __NR_recvfrom) {
            self.check_buffer(thread, second, value.min(third), Kind::Write);
        }
    }

    /// The log is left alone, since its last load may be yet to happen. Acquiring early only adds order.
    pub fn signalled(&mut self) {
        detector().acquire(&mut self.strand, SIGNALS, WORD);
    }

    /// Whoever joins the thread loads this word, and so acquires what the thread releases as it ends.
    fn await_exit_at(&mut self, word: u64) {
        self.exit_word = word;
        if word != 0 {
            detector().mark(&self.strand, word, WORD, false);
        }
    }

    fn admit(&mut self, identity: Identity) {
        let bell = self.area().limit.as_ptr().expose_provenance();
        if !detector().admit(&mut self.strand, Identity { bell, ..identity }) {
            report::unwatched();
        }
    }

    /// The process is about to have a second thread.
    fn start_watching(&mut self, thread: &mut Thread) {
        let pointer = thread.context.get(Register::RSP);
        self.admit(Identity {
            stack: pointer.saturating_sub(MAIN_STACK.0)..pointer + MAIN_STACK.1,
            ..Identity::default()
        });
        self.find_calls(thread);
        thread.slots[slot::BUDGET] = FIRST_BUDGET;
        self.mark_atomic_variables();
        code::lock().invalidate(0..u64::MAX);
    }

    fn mark_atomic_variables(&mut self) {
        for variable in sites::hinted(Lesson::AtomicVariable) {
            marks::expect();
            self.prepare_to_mark();
            detector().mark(&self.strand, variable.start, variable.end - variable.start, false);
        }
    }

    /// The thread is the only one in a forked child, which inherits no marks.
    pub fn forked(&mut self) {
        detector().keep_only(&self.strand);
        let birth = core::mem::take(&mut self.birth);
        self.await_exit_at(birth.exit_word);
        if has_threads() {
            self.mark_atomic_variables();
        }
    }

    pub fn beget(&mut self, parent: &mut Thread, thread: &mut Thread) {
        let (child, birth) = (Self::of(thread), core::mem::take(&mut self.birth));
        child.strand = self.strand.offspring();
        // It runs in its parent's stead, on its parent's stack.
        if thread.is_awaited {
            return;
        }
        if !has_threads() {
            self.start_watching(parent);
        }
        let creation = self.opaque.filter(|opaque| opaque.call.role() == Role::Serve(Service::CreateThread));
        if birth.stack.is_empty() {
            // The stack cannot be forgotten, so the thread comes after the last one that had it.
            detector().acquire(&mut child.strand, birth.exit_word, WORD);
        } else {
            let has_control_block = creation.is_some() && birth.control_block >= birth.stack.end;
            detector().forget(if has_control_block { birth.memory() } else { birth.stack.clone() });
        }
        let origin = creation.map_or_else(|| detector().stack(&mut self.trail), |creation| creation.stack);
        child.admit(Identity {
            number: shared().created.fetch_add(1, Relaxed) + 1,
            origin,
            stack: birth.stack,
            bell: 0,
        });
        child.await_exit_at(birth.exit_word);
        thread.slots[slot::BUDGET] = FIRST_BUDGET;
    }

    pub fn end(&mut self, thread: &mut Thread) {
        self.check_entries(thread);
        if self.exit_word != 0 {
            detector().release(&mut self.strand, self.exit_word, WORD);
        }
        detector().dismiss(&mut self.strand);
    }
}
