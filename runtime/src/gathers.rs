//! Gathers and scatters in a section. Translated code puts the instruction's registers in the
//! scratch area, and the host makes one access for each selected element.

use crate::barriers::vector_moves;
use crate::guarded::AppMemory;
use crate::host_calls::HostCall;
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::{Code, Instruction, Register};
use sle_dbt::asm::field;
use sle_dbt::{Access, Emitter, Use};
use sle_stm::abort::Abort;

/// The operands of one gather or scatter.
#[repr(C)]
pub struct Lanes {
    data: [u8; 64],
    indices: [u8; 64],
    /// A vector whose elements' top bits select, or else a mask register's bits.
    mask: [u8; 32],
    count: u8,
    size: u8,
    index_size: u8,
    scale: u8,
    mask_is_vector: u8,
    scatters: u8,
}

/// Emits the instruction that `element` belongs to.
pub fn emit(e: &mut Emitter, element: &Access) {
    // The moves below need more of AVX-512 than the instruction itself does.
    if e.instruction().has_op_mask() && !crate::start::has_avx512() {
        return e.fail();
    }
    let lanes = |offset: usize| field(offset_of!(Thread, scratch.lanes) + offset);
    let (instruction, scatters) = (e.instruction(), element.how != Use::Read);
    let (data, indices) = (instruction.op_register(scatters.into()), instruction.memory_index());
    let moves = |register: Register| vector_moves(instruction.encoding(), register.size());
    let save = |offset: usize, register: Register| Instruction::with2(moves(register).1, lanes(offset), register);
    let (save_mask, clear_mask) = match (instruction.op_mask(), instruction.op2_register()) {
        (Register::None, mask) => {
            let low = Register::XMM0 + mask.number() as u32;
            (save(offset_of!(Lanes, mask), mask), Instruction::with3(Code::VEX_Vpxor_xmm_xmm_xmmm128, low, low, low))
        }
        (mask, _) => (
            Instruction::with2(Code::VEX_Kmovw_m16_kr, lanes(offset_of!(Lanes, mask)), mask),
            Instruction::with3(Code::VEX_Kxorw_kr_kr_kr, mask, mask, mask),
        ),
    };
    let index_size = if instruction.is_vsib64() { 8 } else { 4 };
    for (offset, value) in [
        (offset_of!(Lanes, count), (data.size() / element.size).min(indices.size() / index_size)),
        (offset_of!(Lanes, size), element.size),
        (offset_of!(Lanes, index_size), index_size),
        (offset_of!(Lanes, scale), instruction.memory_index_scale() as usize),
        (offset_of!(Lanes, mask_is_vector), usize::from(!instruction.has_op_mask())),
        (offset_of!(Lanes, scatters), usize::from(scatters)),
    ] {
        e.store_constant(lanes(offset), value as i32, 1);
    }
    e.put(save(offset_of!(Lanes, data), data));
    e.put(save(offset_of!(Lanes, indices), indices));
    e.put(save_mask);
    e.address(element);
    e.call_host(HostCall::Lanes.number());
    if !scatters {
        e.put(Instruction::with2(moves(data).0, data, lanes(offset_of!(Lanes, data))));
    }
    e.put(clear_mask);
}

/// Makes the accesses, whose element with index zero is at `base`.
pub fn run(thread: &mut Thread, base: usize) -> Result<(), Abort> {
    let Lanes { ref mut data, ref indices, ref mask, count, size, index_size, scale, mask_is_vector, scatters } =
        thread.scratch.lanes;
    let [count, size, scale] = [count, size, scale].map(usize::from);
    for lane in 0..count {
        let selector = if mask_is_vector != 0 { 8 * size * (lane + 1) - 1 } else { lane };
        if mask[selector / 8] >> (selector % 8) & 1 == 0 {
            continue;
        }
        let index = match index_size {
            4 => i32::from_le_bytes(indices.as_chunks().0[lane]) as usize,
            _ => usize::from_le_bytes(indices.as_chunks().0[lane]),
        };
        let (address, value) = (base.wrapping_add(index.wrapping_mul(scale)), &mut data[lane * size..][..size]);
        if scatters != 0 {
            thread.transaction.store(address, value, &AppMemory)?;
        } else {
            value.copy_from_slice(&thread.transaction.load(address, size, &AppMemory)?.to_le_bytes()[..size]);
        }
    }
    data[count * size..].fill(0);
    Ok(())
}
