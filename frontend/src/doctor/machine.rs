//! What the kernel, the processor and the user's rights allow.

use super::Grade::{Failed, Fine, Note};
use super::{Check, rehearsal};
use crate::attach::target;
use crate::launch;
use std::arch::x86_64::__cpuid_count;

const OLDEST_KERNEL: procfs::KernelVersion = procfs::KernelVersion { major: 5, minor: 9, patch: 0 };

fn has_fsgsbase() -> bool {
    __cpuid_count(0, 0).eax >= 7 && __cpuid_count(7, 0).ebx & 1 != 0
}

fn kernel() -> Check {
    let Ok(version) = procfs::KernelVersion::current() else {
        return Failed.of("kernel", "/proc cannot be read; mount it");
    };
    let name = format!("Linux {}.{}", version.major, version.minor);
    if launch::reads_segment_bases() {
        Fine.of("kernel", name)
    } else if version < OLDEST_KERNEL {
        Failed.of("kernel", format!("{name} is too old; use 5.9 or later"))
    } else if has_fsgsbase() {
        Failed.of("kernel", format!("{name} has FSGSBASE turned off; boot it without nofsgsbase"))
    } else {
        Fine.of("kernel", name)
    }
}

fn processor() -> Check {
    if let Some(name) = if has_fsgsbase() { sle_abi::processor::missing_extension() } else { Some("FSGSBASE") } {
        return Failed
            .of("processor", format!("it lacks {name}; use one from 2012 or later, or have the hypervisor offer it"));
    }
    let extras = [(is_x86_feature_detected!("avx2"), ", AVX2"), (is_x86_feature_detected!("avx512f"), ", AVX-512")];
    Fine.of("processor", extras.iter().filter(|(has, _)| *has).fold("FSGSBASE".to_owned(), |all, (_, name)| all + name))
}

fn cores() -> Check {
    match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Note.of("cores", "1, so sections cannot overlap; allow at least two"),
        cores => Fine.of("cores", cores.to_string()),
    }
}

fn attaching(scope: Option<u8>, privileged: bool) -> Check {
    match scope {
        Some(3..) => Failed.of("attach", "kernel.yama.ptrace_scope is 3, which forbids ptrace; lower it and reboot"),
        _ if privileged => Fine.of("attach", "to any process"),
        Some(scope @ 1..) => {
            Note.of("attach", format!("kernel.yama.ptrace_scope is {scope}; attach with sudo, or set that to 0"))
        }
        _ => Fine.of("attach", "to your own processes; use sudo for other users'"),
    }
}

pub fn check() -> Vec<Check> {
    let (launch, attach) = match rehearsal::watch() {
        Ok(elided) => (
            Fine.of("launch", format!("ptrace is allowed, and a trial run elided {elided} sections")),
            Some(attaching(target::yama_scope(), target::may_trace_anyone())),
        ),
        Err(why) => (Failed.of("launch", format!("{why:#}")), None),
    };
    [kernel(), processor(), cores(), launch].into_iter().chain(attach).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yama_is_graded_by_its_scope_and_the_users_rights() {
        let grades = |privileged| [None, Some(0), Some(1), Some(2), Some(3)].map(|it| attaching(it, privileged).grade);
        assert!(grades(false) == [Fine, Fine, Note, Note, Failed]);
        assert!(grades(true) == [Fine, Fine, Fine, Fine, Failed]);
    }
}
