//! String instructions in a section, which move too much at once for an inline barrier.

use crate::guarded::AppMemory;
use core::arch::asm;
use iced_x86::Register;
use sle_dbt::{Context, StringKind, StringOp};
use sle_stm::abort::Abort;
use sle_stm::transaction::Transaction;

/// The most bytes that one instruction may cover; page copies and private memory fill no log.
const LONGEST: u64 = 16 << 20;

/// Copies `size` bytes between ranges that do not overlap, or downwards.
pub fn copy(transaction: &mut Transaction, to: usize, from: usize, size: usize) -> Result<(), Abort> {
    let mut buffer = [0; 256];
    (0..size).step_by(buffer.len()).try_for_each(|done| {
        let piece = &mut buffer[..(size - done).min(256)];
        transaction.read(from.wrapping_add(done), piece, &AppMemory)?;
        transaction.write(to.wrapping_add(done), piece, &AppMemory)
    })
}

/// The flags that `cmp` sets for two operands of `size` bytes.
fn compare(left: u64, right: u64, size: usize) -> u64 {
    let flags: u64;
    // SAFETY: the comparisons touch only registers, and the flags pass through our own stack.
    unsafe {
        match size {
            1 => asm!("cmp {:l}, {:l}", "pushfq", "pop {}", in(reg) left, in(reg) right, out(reg) flags),
            2 => asm!("cmp {:x}, {:x}", "pushfq", "pop {}", in(reg) left, in(reg) right, out(reg) flags),
            4 => asm!("cmp {:e}, {:e}", "pushfq", "pop {}", in(reg) left, in(reg) right, out(reg) flags),
            _ => asm!("cmp {}, {}", "pushfq", "pop {}", in(reg) left, in(reg) right, out(reg) flags),
        }
    }
    flags
}

/// Runs `op` on the registers in `context`. The direction flag is never set in the cache.
pub fn run(op: StringOp, context: &mut Context, transaction: &mut Transaction) -> Result<(), Abort> {
    let StringOp { kind, size, repeat } = op;
    let count = if repeat.is_some() { context.get(Register::RCX) } else { 1 };
    let (source, destination) = (context.get(Register::RSI) as usize, context.get(Register::RDI) as usize);
    let mask = u64::MAX >> (64 - 8 * size);
    let accumulator = context.get(Register::RAX);
    let bytes = count.saturating_mul(size as u64);
    let searches = matches!(kind, StringKind::Compare | StringKind::Scan);
    if bytes > LONGEST && !searches {
        return Err(Abort::LogFull);
    }
    let mut done = 0;
    if kind == StringKind::Move && destination.wrapping_sub(source) as u64 >= bytes {
        copy(transaction, destination, source, bytes as usize)?;
        done = count;
    } else if kind == StringKind::Store {
        let pattern = ((accumulator & mask) * (u64::MAX / mask)).to_le_bytes();
        let buffer: [u8; 256] = core::array::from_fn(|i| pattern[i % 8]);
        for at in (0..bytes as usize).step_by(buffer.len()) {
            transaction.write(destination.wrapping_add(at), &buffer[..(bytes as usize - at).min(256)], &AppMemory)?;
        }
        done = count;
    }
    while done < count {
        let offset = done as usize * size;
        if offset as u64 > LONGEST {
            return Err(Abort::LogFull);
        }
        done += 1;
        let value = match kind {
            StringKind::Scan => accumulator & mask,
            _ => transaction.load(source.wrapping_add(offset), size, &AppMemory)?,
        };
        if searches {
            let other = transaction.load(destination.wrapping_add(offset), size, &AppMemory)?;
            context.set_flags(compare(value, other, size));
            if repeat != Some(value == other) {
                break;
            }
        } else if kind == StringKind::Load {
            context.set(Register::RAX, value | if size < 4 { accumulator & !mask } else { 0 });
        } else {
            transaction.store(destination.wrapping_add(offset), &value.to_le_bytes()[..size], &AppMemory)?;
        }
    }
    let advanced = |address: usize| (address as u64).wrapping_add(done * size as u64);
    if !matches!(kind, StringKind::Store | StringKind::Scan) {
        context.set(Register::RSI, advanced(source));
    }
    if kind != StringKind::Load {
        context.set(Register::RDI, advanced(destination));
    }
    if repeat.is_some() {
        context.set(Register::RCX, count - done);
    }
    Ok(())
}
