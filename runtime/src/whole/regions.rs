//! Which memory may be executed, and which of that can change unannounced.
//!
//! The kernel is asked at the start. After that every mapping call passes through here, and withdraws the
//! translations of whatever it touches.

use super::calls::{Outcome, SystemCall};
use super::{code, user};
use crate::{hooks, sys};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general as linux;
use rangemap::{RangeMap, RangeSet};
use sle_dbt::whole::Process;
use sle_dbt::{AppAddr, Program};
use sle_stm::memory::PAGE;

/// How far below its present end an executable stack is expected to grow. Code beyond that still runs,
/// one step at a time.
const STACK_GROWTH: u64 = 64 << 20;
const SHM_READ_ONLY: u64 = 0o10000;
const SHM_EXECUTE: u64 = 0o100000;

#[derive(Default)]
pub struct Regions {
    /// With whether each part is writable.
    executable: RangeMap<u64, bool>,
    shared: RangeSet<u64>,
}

/// The pages of a mapping of `size` bytes.
pub fn pages(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size.checked_next_multiple_of(PAGE as u64).unwrap_or(u64::MAX))
}

fn read_maps() -> Option<Vec<u8>> {
    let mut text: Vec<u8> = Vec::new();
    // SAFETY: the kernel writes only to the vector's spare room, and the descriptor is new.
    unsafe {
        let file = sys::call(linux::__NR_open, [c"/proc/thread-self/maps".as_ptr().expose_provenance(), 0]).ok()?;
        let complete = loop {
            text.reserve(PAGE);
            match sys::call(linux::__NR_read, [file, text.as_mut_ptr_range().end.expose_provenance(), PAGE]) {
                Ok(length @ 1..) => text.set_len(text.len() + length),
                end => break end.is_ok(),
            }
        };
        let _ = sys::call(linux::__NR_close, [file]);
        complete.then_some(text)
    }
}

impl Regions {
    pub fn survey() -> Option<Self> {
        let mut regions = Self::default();
        for line in read_maps()?.split(|&byte| byte == b'\n').filter(|line| !line.ends_with(b"[vsyscall]")) {
            let mut fields = line.split(|byte| b"- ".contains(byte));
            let mut address = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
            let (Some(start), Some(end)) = (address(), address()) else { continue };
            let permissions = line.split(|&byte| byte == b' ').nth(1)?;
            let has = |letter: u8, flag: u32| if permissions.contains(&letter) { flag } else { 0 };
            let grows = if line.ends_with(b"[stack]") { linux::PROT_GROWSDOWN } else { 0 };
            let protection = has(b'w', linux::PROT_WRITE) | has(b'x', linux::PROT_EXEC) | grows;
            regions.map(start..end, protection, permissions.contains(&b's'));
        }
        Some(regions)
    }

    fn concerns(&self, range: &Range<u64>) -> bool {
        self.executable.overlaps(range) || self.shared.overlaps(range)
    }

    fn protect(&mut self, mut range: Range<u64>, protection: u32) {
        if range.is_empty() {
            return;
        }
        if protection & linux::PROT_EXEC == 0 {
            return self.executable.remove(range);
        }
        if protection & linux::PROT_GROWSDOWN != 0 {
            range.start = range.start.saturating_sub(STACK_GROWTH);
        }
        self.executable.insert(range, protection & linux::PROT_WRITE != 0);
    }

    fn map(&mut self, range: Range<u64>, protection: u32, shared: bool) {
        match shared {
            _ if range.is_empty() => {}
            true => self.shared.insert(range.clone()),
            false => self.shared.remove(range.clone()),
        }
        self.protect(range, protection);
    }

    fn protection_at(&self, address: u64) -> u32 {
        self.executable
            .get(&address)
            .map_or(0, |&writable| linux::PROT_EXEC | if writable { linux::PROT_WRITE } else { 0 })
    }
}

impl Program for Regions {
    fn read_code(&self, pc: AppAddr, code: &mut [u8]) -> usize {
        // Volatile code may run on into any other, but not the reverse.
        let (volatile, mut end) = (self.is_volatile(pc), pc.0);
        while end - pc.0 < code.len() as u64
            && self.executable.contains_key(&end)
            && (volatile || !self.is_volatile(AppAddr(end)))
        {
            end = (end | (PAGE as u64 - 1)) + 1;
        }
        let length = code.len().min((end - pc.0) as usize);
        user::read_bytes(pc.0, &mut code[..length])
    }

    fn intercept(&self, pc: AppAddr) -> Option<u32> {
        let index = hooks::all().iter().position(|hook| hook.entry.load(Ordering::Relaxed) == pc.0);
        index.filter(|_| pc.0 != 0).map(|index| index as u32)
    }

    fn is_constant(&self, address: u64, size: usize) -> bool {
        crate::modules::is_constant(address as usize, size)
    }
}

impl Process for Regions {
    fn is_volatile(&self, pc: AppAddr) -> bool {
        self.executable.get(&pc.0).is_some_and(|&writable| writable || self.shared.contains(&pc.0))
    }

    fn read_data(&self, address: u64, bytes: &mut [u8]) -> bool {
        user::read_bytes(address, bytes) == bytes.len()
    }
}

/// Whether the call is one that [`change`] has to make.
pub fn may_change(call: &SystemCall) -> bool {
    match call.number() {
        linux::__NR_madvise => {
            [linux::MADV_DONTNEED, linux::MADV_FREE, linux::MADV_DONTNEED_LOCKED].contains(&(call.arguments[2] as u32))
        }
        linux::__NR_mmap | linux::__NR_munmap | linux::__NR_mremap | linux::__NR_shmat | linux::__NR_shmdt => true,
        number => number == linux::__NR_mprotect || number == linux::__NR_pkey_mprotect,
    }
}

/// Makes a mapping call. If it concerns code, nothing is translated meanwhile.
pub fn change(mut call: SystemCall) -> Outcome {
    let (number, [first, second, third, fourth, fifth, _]) = (call.number(), call.arguments);
    let (old, protection, flags) = (pages(first, second), third as u32, fourth as u32);
    let sets_protection = matches!(number, linux::__NR_mmap | linux::__NR_mprotect | linux::__NR_pkey_mprotect);
    let executable = sets_protection && protection & linux::PROT_EXEC != 0;
    if executable {
        // With protection keys, memory that may only be executed could not be translated.
        call.arguments[2] |= u64::from(linux::PROT_READ);
    }
    let mut code = code::lock();
    let matters = match number {
        linux::__NR_shmat | linux::__NR_shmdt => true,
        linux::__NR_mmap => {
            flags & linux::MAP_SHARED != 0 || (flags & linux::MAP_FIXED != 0 && code.regions.concerns(&old))
        }
        linux::__NR_mremap => {
            code.regions.concerns(&pages(first, second.max(1)))
                || (flags & linux::MREMAP_FIXED != 0 && code.regions.concerns(&pages(fifth, third)))
        }
        _ => code.regions.concerns(&old),
    };
    if !matters && !executable {
        drop(code);
        return call.make();
    }
    let outcome = call.make();
    let is_mprotect = sets_protection && number != linux::__NR_mmap;
    if is_mprotect && outcome.is_ok_and(|result| result < 0 && result != -i64::from(EINVAL)) {
        // It has changed the mappings before the one that it failed at. Code that is not known of is stepped.
        code.regions.protect(old.clone(), 0);
        Regions::survey().into_iter().for_each(|regions| code.regions = regions);
        code.invalidate(old);
        return outcome;
    }
    let Some(result) = outcome.ok().and_then(|result| u64::try_from(result).ok()) else { return outcome };
    let regions = &mut code.regions;
    let changed = match number {
        linux::__NR_mmap => {
            regions.map(pages(result, second), protection, flags & linux::MAP_SHARED != 0);
            pages(result, second)
        }
        linux::__NR_shmat => {
            let protection = if third & SHM_EXECUTE != 0 { linux::PROT_EXEC } else { 0 }
                | if third & SHM_READ_ONLY == 0 { linux::PROT_WRITE } else { 0 };
            let new = pages(result, sys::segment_size(first));
            regions.map(new.clone(), protection, true);
            new
        }
        linux::__NR_shmdt => {
            // A neighbour may look like part of the same segment, so the kernel is asked how much went.
            let known = regions.shared.get(&first).map_or(first, |shared| shared.end);
            let end = (first..known).step_by(PAGE).find(|&page| sys::is_mapped(page as usize)).unwrap_or(known);
            regions.map(first..end, 0, false);
            first..end
        }
        linux::__NR_mremap => {
            let (protection, shared) = (regions.protection_at(first), regions.shared.contains(&first));
            if flags & linux::MREMAP_DONTUNMAP == 0 {
                regions.map(old.clone(), 0, false);
            }
            regions.map(pages(result, third), protection, shared);
            code.invalidate(old);
            pages(result, third)
        }
        linux::__NR_munmap => {
            regions.map(old.clone(), 0, false);
            old
        }
        linux::__NR_madvise => old,
        _ => {
            regions.protect(old.clone(), protection);
            old
        }
    };
    code.invalidate(changed);
    outcome
}
