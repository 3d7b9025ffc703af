//! Borrowing a stopped thread to make a system call or to run one of the runtime's errands.
//!
//! The thread is sent through a *stub*, in the unused end of some module's last page of code. It is
//! caught at the stub's system call and put back as it was. Behind that call the stub holds code that
//! does the same, so the thread finds its own way home if `sle-run` is killed.

use super::elf::Loaded;
use super::pause::{self, Event, Paused, Thread};
use super::stacks::Stack;
use super::{NotNow, interrupted, target};
use crate::supervisor::tracee::{Address, Memory, request};
use anyhow::{Context, Result, bail, ensure};
use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use libc::user_regs_struct as Registers;
use nix::errno::Errno;
use nix::sys::ptrace;
use procfs::process::{MMPermissions, MMapPath, MemoryMap};
use sle_abi::attach::Errand;
use std::time::{Duration, Instant};

const STUB_BYTES: usize = 256;
/// This much of every stub is the same.
const SIGNATURE_BYTES: usize = 12;

/// The next stop usually comes this soon, and waking from a sleep would take longer.
const SPIN: Duration = Duration::from_micros(200);

/// The place of the stub in one paused process.
#[derive(Clone, Copy)]
pub struct Stub(Address);

/// The stub for a thread that is to go on with these registers and this mask.
fn code(home: &Registers, mask: u64) -> Result<Vec<u8>> {
    let mut asm = VecAssembler::<X64Relocation>::new(0);
    dynasm!(asm; .arch x64
        ; syscall
        ; lea rsp, [->flags]
        ; popfq
        ; mov rsp, QWORD home.rsp as i64
        ; mov eax, libc::SYS_rt_sigprocmask as i32
        ; mov edi, libc::SIG_SETMASK
        ; lea rsi, [->mask]
        ; mov edx, 0
        ; mov r10d, size_of::<u64>() as i32
        ; syscall
    );
    let Registers { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, .. } = *home;
    #[expect(clippy::useless_conversion, reason = "the macro converts every register number")]
    for (number, value) in (0u8..).zip([rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]) {
        dynasm!(asm; .arch x64; mov Rq(number), QWORD value as i64);
    }
    dynasm!(asm; .arch x64
        ; jmp QWORD [->home]
        ; ->home:
        ; .u64 home.rip
        ; ->flags:
        ; .u64 home.eflags
        ; ->mask:
        ; .u64 mask
    );
    let code = asm.finalize()?;
    ensure!(code.len() <= STUB_BYTES, "the stub does not fit");
    Ok(code)
}

/// The area that the thread has registered for restartable sequences.
pub fn sequence_area(thread: &Thread) -> Option<Address> {
    const GET_RSEQ_CONFIGURATION: libc::c_uint = 0x420f;
    let mut configuration = [0u64; 3];
    request(
        GET_RSEQ_CONFIGURATION,
        thread.id,
        size_of_val(&configuration),
        (&raw mut configuration).expose_provenance(),
    )
    .ok()?;
    Some(Address(configuration[0]))
}

/// Where the thread must go on if it was stopped in a restartable sequence. The kernel would send it
/// there, but forgets the sequence once the thread has run elsewhere.
pub fn sequence_abort(memory: &Memory, thread: &Thread) -> Option<u64> {
    let [_cpu, sequence] = memory.read_value::<[u64; 2]>(sequence_area(thread)?).ok()?;
    let [_version, start, length, abort] = memory.read_value::<[u64; 4]>(Address(sequence)).ok()?;
    (thread.registers.rip.wrapping_sub(start) < length).then_some(abort)
}

impl Stub {
    /// Finds room, and clears away a stub that was left there.
    pub fn find(paused: &Paused, maps: &[MemoryMap]) -> Result<Self> {
        let is_module = |map: &&MemoryMap| {
            map.offset == 0
                && map.perms.contains(MMPermissions::PRIVATE)
                && matches!(map.pathname, MMapPath::Path(_) | MMapPath::Vdso)
        };
        let room_in = |first: &MemoryMap| {
            let mut ends = Loaded::at(&paused.memory, Address(first.address.0)).ok()?.ends_of_code();
            ends.find(|room| {
                let holds = |map: &MemoryMap| map.address.0 <= room.start && room.end <= map.address.1;
                let is_code = |map: &MemoryMap| map.inode == first.inode && map.perms.contains(MMPermissions::EXECUTE);
                room.end - room.start >= STUB_BYTES as u64 && maps.iter().any(|map| holds(map) && is_code(map))
            })
        };
        let room = maps.iter().filter(is_module).find_map(room_in);
        let end = room.context("its code leaves no room to work in; launch it under sle-run instead")?.end;
        let stub = end - STUB_BYTES as u64..end;
        if paused.memory.read(Address(stub.start), SIGNATURE_BYTES)?
            == code(&paused.threads[0].registers, 0)?[..SIGNATURE_BYTES]
        {
            let first_stack = target::first_stack(paused.threads[0].id)?;
            let needs_it = |thread: &Thread| {
                stub.contains(&thread.registers.rip)
                    || thread.registers.r12 == stub.start
                    || Stack::of(thread, first_stack).frames.iter().any(|frame| stub.contains(&frame.rip))
            };
            ensure!(
                !paused.threads.iter().any(needs_it),
                NotNow("a thread is still on its way back from an sle-run that was killed".into())
            );
            paused.memory.write(Address(stub.start), &[0; STUB_BYTES])?;
        }
        Ok(Self(Address(stub.start)))
    }

    /// Has some thread make a system call.
    pub fn system_call(self, paused: &mut Paused, number: i64, [rdi, rsi, rdx, r10, r8, r9]: [u64; 6]) -> Result<u64> {
        let call = |home| Registers { rip: self.0.0, rax: number as u64, rdi, rsi, rdx, r10, r8, r9, ..home };
        match self.run(paused, any_thread(paused), call, |_| ())?.rax as i64 {
            error @ -4095..0 => Err(Errno::from_raw(-error as i32).into()),
            result => Ok(result as u64),
        }
    }

    /// Has the thread with this index run an errand, whose entry is at `routine`. `watch` sees the
    /// thread as it starts each system call.
    pub fn errand(
        self,
        paused: &mut Paused,
        thread: usize,
        routine: Address,
        (errand, [rsi, rdx, rcx]): (Errand, [u64; 3]),
        watch: impl FnMut(&Thread),
    ) -> Result<u64> {
        let call = |home| Registers { rip: routine.0, r12: self.0.0, rdi: errand as u64, rsi, rdx, rcx, ..home };
        Ok(self.run(paused, thread, call, watch)?.rdi)
    }

    /// Returns the registers after the stub's system call. Each step leaves a state that is safe to
    /// run from, which is what fixes their order.
    fn run(
        self,
        paused: &mut Paused,
        index: usize,
        call: impl FnOnce(Registers) -> Registers,
        watch: impl FnMut(&Thread),
    ) -> Result<Registers> {
        const TRAP_AND_DIRECTION: u64 = 1 << 8 | 1 << 10;
        let Paused { memory, threads, .. } = paused;
        let thread = &mut threads[index];
        let (mut home, mask) = (thread.registers, thread.mask()?);
        home.rip = sequence_abort(memory, thread).unwrap_or(home.rip);
        let padding = memory.read(self.0, STUB_BYTES)?;
        memory.write(self.0, &code(&interrupted::resumed(&home), mask)?)?;
        thread.set_registers(call(Registers {
            orig_rax: u64::MAX,
            eflags: home.eflags & !TRAP_AND_DIRECTION,
            ..home
        }))?;
        let outcome = thread.set_mask(!0).and_then(|()| self.follow(thread, watch));
        thread.set_mask(mask)?;
        // An errand may give the thread state of its own.
        thread.set_registers(Registers { gs_base: thread.registers.gs_base, ..home })?;
        memory.write(self.0, &padding)?;
        outcome
    }

    fn follow(self, thread: &mut Thread, mut watch: impl FnMut(&Thread)) -> Result<Registers> {
        let (mut entering, mut signal) = (true, 0);
        loop {
            request(libc::PTRACE_SYSCALL, thread.id, 0, std::mem::take(&mut signal))?;
            let resumed = Instant::now();
            let event = loop {
                match pause::poll(thread.id) {
                    Some(event) => break event,
                    None if resumed.elapsed() < SPIN => std::thread::yield_now(),
                    None if !pause::await_news() && target::is_dead(thread.id) => break Event::Gone,
                    None => {}
                }
            };
            match event {
                Event::Gone => bail!("it has exited"),
                Event::Stopped => {}
                // The kernel stops the thread again when we let go of it.
                Event::Signal(libc::SIGSTOP) => signal = libc::SIGSTOP as usize,
                Event::Signal(libc::SIGSYS) => bail!("its seccomp filter forbids a system call that the runtime needs"),
                Event::Signal(other) => bail!("the runtime met signal {other} in it"),
                Event::SystemCall => {
                    thread.registers = ptrace::getregs(thread.id)?;
                    if entering {
                        watch(thread);
                    } else if thread.registers.rip == self.0.0 + interrupted::SYSCALL_BYTES {
                        return Ok(thread.registers);
                    }
                    entering = !entering;
                }
            }
        }
    }
}

/// The index of a thread to borrow. The kernel's own workers, as for `io_uring`, have no code.
pub fn any_thread(paused: &Paused) -> usize {
    paused.threads.iter().rposition(|thread| thread.registers.rip != 0).unwrap_or(0)
}
