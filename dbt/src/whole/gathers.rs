//! Showing a tool a gather or a scatter, as one access for each lane that its mask selects.

use crate::access::{Access, Body};
use crate::asm::{Op, field, sized};
use crate::context::{Context, VALUE};
use crate::emitter::Emitter;
use crate::tool::Tool;
use iced_x86::{Code, ConditionCode, Instruction, Register};

/// Sets the zero flag unless `lane` is selected.
fn test_lane(e: &mut Emitter, instruction: &Instruction, lane: usize, size: usize) {
    let (mask, to) = (instruction.op2_register(), sized(VALUE, 4));
    e.put(match (size, mask.is_ymm()) {
        _ if instruction.has_op_mask() => Instruction::with2(Code::VEX_Kmovw_r32_kr, to, instruction.op_mask()),
        (4, false) => Instruction::with2(Code::VEX_Vmovmskps_r32_xmm, to, mask),
        (4, true) => Instruction::with2(Code::VEX_Vmovmskps_r32_ymm, to, mask),
        (_, false) => Instruction::with2(Code::VEX_Vmovmskpd_r32_xmm, to, mask),
        (_, true) => Instruction::with2(Code::VEX_Vmovmskpd_r32_ymm, to, mask),
    });
    e.op_constant(Op::And, VALUE, 1 << lane);
}

pub(super) fn observe(e: &mut Emitter, tool: &dyn Tool, whole: &Access) {
    let instruction = e.instruction();
    let (indices, index_size) = (instruction.memory_index(), if instruction.is_vsib64() { 8 } else { 4 });
    let data = [instruction.op0_register(), instruction.op1_register()].map(Register::size).into_iter().max();
    let lanes = (indices.size() / index_size).min(data.unwrap_or(0) / whole.size);
    let (code, register) = match indices {
        // A gather of 512 bits may have shorter indices, on a processor without AVX-512's shorter moves.
        _ if instruction.has_op_mask() => (Code::EVEX_Vmovups_zmmm512_k1z_zmm, indices.full_register()),
        _ if indices.is_ymm() => (Code::VEX_Vmovups_ymmm256_ymm, indices),
        _ => (Code::VEX_Vmovups_xmmm128_xmm, indices),
    };
    e.put(Instruction::with2(code, field(Context::BORROWED_VECTOR), register));
    for lane in 0..lanes {
        let done = e.label();
        e.keep_flags();
        test_lane(e, &instruction, lane, whole.size);
        let unselected = e.out_of_line(|e| {
            e.restore_flags();
            e.jump(done);
        });
        e.jump_if(ConditionCode::e, unselected);
        e.restore_flags();
        tool.observe(e, &Access { body: Body::Lane { offset: lane * index_size, size: index_size }, ..*whole });
        e.bind(done);
    }
}
