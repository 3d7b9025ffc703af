//! What `/proc` says about a process, and the reasons for refusing one without touching it.

use super::NotNow;
use crate::supervisor::tracee::Memory;
use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::unistd::Pid;
use procfs::FromBufRead;
use procfs::process::{MemoryMap, MemoryMaps, Process};
use std::fs;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;

/// Names and paths in these files need not be UTF-8.
fn text(process: Pid, file: &str) -> std::io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}"))?).into_owned())
}

/// A thread's `status` file.
struct Status(String);

impl Status {
    fn of(thread: Pid) -> Option<Self> {
        text(thread, "status").ok().map(Self)
    }

    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    fn number(&self, name: &str) -> i32 {
        self.field(name).parse().unwrap_or(0)
    }

    fn is_dead(&self) -> bool {
        self.field("State").starts_with(['Z', 'X'])
    }
}

/// Whether the thread has exited, reaped or not.
pub fn is_dead(thread: Pid) -> bool {
    Status::of(thread).is_none_or(|status| status.is_dead())
}

pub fn name(process: Pid) -> String {
    Status::of(process).map_or_else(String::new, |status| status.field("Name").replace(char::is_control, "?"))
}

/// The threads, oldest first. One that exits meanwhile may hide others.
pub fn threads(process: Pid) -> Vec<Pid> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw)).collect()
}

/// How many threads there are, not counting a first one that has exited.
pub fn thread_count(process: Pid) -> usize {
    Status::of(process).map_or(0, |status| (status.number("Threads") as usize).saturating_sub(status.is_dead().into()))
}

/// A thread through which to look at the process. Once the first has exited, it shows no memory.
pub fn live_thread(process: Pid) -> Result<Pid> {
    let first = Some(process).filter(|&first| !is_dead(first));
    first.or_else(|| threads(process).into_iter().find(|&thread| !is_dead(thread))).context("it has exited")
}

/// Opening its memory takes the same rights as tracing it. Fails with [`NotNow`] if it has none.
pub fn memory(process: Pid) -> Result<Memory> {
    let has_memory = |thread: Pid| Status::of(thread).is_some_and(|status| !status.field("VmSize").is_empty());
    for thread in std::iter::once(process).chain(std::iter::once_with(|| threads(process)).flatten()) {
        // An `execve` may hand the id to another thread at any time, so a refusal must be repeated.
        let is_denied = |error: anyhow::Error| {
            error.downcast::<std::io::Error>().is_ok_and(|error| error.kind() == ErrorKind::PermissionDenied)
        };
        match Memory::open(thread) {
            Ok(memory) if !memory.is_gone() => return Ok(memory),
            Err(_) if has_memory(thread) && Memory::open(thread).is_err_and(is_denied) => return Err(refusal(thread)),
            _ => {}
        }
    }
    bail!(NotNow("it is exiting or replacing its program".into()))
}

pub fn maps(thread: Pid) -> Result<Vec<MemoryMap>> {
    Ok(MemoryMaps::from_buf_read(text(thread, "maps").context("cannot read its mappings")?.as_bytes())?.0)
}

/// Whether the process is the child of a `vfork`. Stopping it would not stop all who use its memory.
pub fn borrows_memory(process: Pid) -> bool {
    const SAME_MEMORY: i32 = 1;
    let parent = Status::of(process).map_or(0, |status| status.number("PPid"));
    // SAFETY: the call takes plain numbers.
    unsafe { libc::syscall(libc::SYS_kcmp, process.as_raw(), parent, SAME_MEMORY, 0, 0) == 0 }
}

/// An address above every frame of the stack that the process started on.
pub fn first_stack(thread: Pid) -> Result<u64> {
    Ok(Process::new(thread.as_raw())?.stat()?.startstack)
}

/// The processes that have `file` mapped, among those that started no earlier than `since`.
pub fn mapping(file: &fs::File, since: u64) -> Vec<Pid> {
    let Ok(file) = file.metadata() else { return Vec::new() };
    let device = (libc::major(file.dev()) as i32, libc::minor(file.dev()) as i32);
    let all = procfs::process::all_processes().into_iter().flatten().flatten();
    let recent = all.filter(|process| process.stat().is_ok_and(|stat| stat.starttime >= since));
    let has_it = |&process: &Pid| {
        live_thread(process)
            .and_then(maps)
            .is_ok_and(|maps| maps.iter().any(|map| map.inode == file.ino() && map.dev == device))
    };
    recent.map(|process| Pid::from_raw(process.pid)).filter(has_it).collect()
}

/// What tells a process from every other that has had its id: see [`sle_abi::attach::Tenure::holder`].
pub fn identity(process: Pid) -> Option<[u64; 3]> {
    let stat = Process::new(process.as_raw()).ok()?.stat().ok().filter(|_| !is_dead(process))?;
    Some([fs::metadata("/proc/self/ns/pid").ok()?.ino(), process.as_raw() as u64, stat.starttime])
}

/// How far Yama restricts tracing, if the kernel has it.
pub fn yama_scope() -> Option<u8> {
    fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").ok()?.trim().parse().ok()
}

/// Whether this process has `CAP_SYS_PTRACE`.
pub fn may_trace_anyone() -> bool {
    const SYS_PTRACE: u64 = 1 << 19;
    let rights = Status::of(Pid::this()).and_then(|ours| u64::from_str_radix(ours.field("CapEff"), 16).ok());
    rights.is_some_and(|rights| rights & SYS_PTRACE != 0)
}

/// Why `thread` could not be traced, and what to do about it.
pub fn refusal(thread: Pid) -> anyhow::Error {
    let (theirs, ours) = (Status::of(thread), Status::of(Pid::this()));
    let field =
        |status: &Option<Status>, name: &str| status.as_ref().map_or("", |status| status.field(name)).to_owned();
    if let Some(tracer @ 1..) = theirs.as_ref().map(|status| status.number("TracerPid")) {
        let name = name(Pid::from_raw(tracer));
        return anyhow!("it is already traced by process {tracer} ({name}); detach that first");
    }
    anyhow!(
        "permission denied: {}",
        match yama_scope() {
            Some(3..) => "kernel.yama.ptrace_scope is 3, which forbids ptrace; lower it and reboot",
            _ if may_trace_anyone() =>
                "a seccomp profile or a security module forbids ptrace; in a container use --cap-add=SYS_PTRACE, or attach from the host",
            _ if field(&theirs, "Uid") != field(&ours, "Uid") =>
                "it belongs to another user; use sudo, and in a container --cap-add=SYS_PTRACE",
            Some(1 | 2) =>
                "Yama restricts ptrace; use sudo or set kernel.yama.ptrace_scope to 0, and in a container use --cap-add=SYS_PTRACE",
            _ =>
                "it is not dumpable, has more rights than you, or a sandbox forbids ptrace; use sudo, and in a container --cap-add=SYS_PTRACE",
        }
    )
}

/// Fails, with a remedy, unless the id is that of some program's process.
pub fn check_id(process: Pid) -> Result<()> {
    const KERNEL_THREAD: u32 = 0x20_0000;
    let first = Status::of(process).context("there is no such process; check the id with ps")?;
    let group = first.number("Tgid");
    ensure!(group == process.as_raw(), "it is a thread of process {group}; attach to that");
    ensure!(process != Pid::this(), "it is this sle-run itself; name another process");
    ensure!(
        !Process::new(group).and_then(|it| it.stat()).is_ok_and(|stat| stat.flags & KERNEL_THREAD != 0),
        "it is a kernel thread; name a program"
    );
    crate::launch::machine_obstacle().map_or(Ok(()), |why| Err(anyhow!(why)))
}

/// Fails, with a remedy, if the process plainly cannot be attached to.
pub fn check_state(process: Pid) -> Result<()> {
    const STRICT_SECCOMP: i32 = 1;
    for (thread, status) in threads(process).into_iter().filter_map(|thread| Some((thread, Status::of(thread)?))) {
        if status.number("TracerPid") != 0 {
            return Err(refusal(thread));
        }
        ensure!(!status.field("State").starts_with('T'), "it is stopped; resume it with kill -CONT {process}");
        ensure!(
            status.number("Seccomp") != STRICT_SECCOMP,
            "it is in strict seccomp mode, where the runtime cannot work"
        );
    }
    let mut start = [0; 5];
    let program = fs::File::open(format!("/proc/{}/exe", live_thread(process)?));
    program.and_then(|mut file| file.read_exact(&mut start)).context("cannot read its program; use sudo")?;
    ensure!(start[4] == libc::ELFCLASS64, "it is a 32-bit program, and only x86-64 ones can be translated");
    Ok(())
}
