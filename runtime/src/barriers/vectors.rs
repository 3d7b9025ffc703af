//! Barriers for loads of 16 bytes or more.

use super::loads::{begin_entry, end_entry, mark_site};
use super::routines::Routine;
use super::{MARKS, OPERAND, Variant};
use crate::{sites, start};
use core::sync::atomic::{AtomicBool, Ordering};
use iced_x86::{Code, ConditionCode as If, EncodingKind, Instruction, Mnemonic, OpCodeOperandKind, OpKind, Register};
use sle_dbt::asm::{Op, at, element, field};
use sle_dbt::{ADDRESS, Access, CURSOR, Context, Emitter, Place, VALUE};
use sle_stm::reads;

/// With AVX-512, barriers use this vector register freely until some section's own code names it.
/// It is dead at a call, but not at a described lock's instruction.
const SPARE_VECTOR: u32 = 31;
static SPARE_VECTOR_IS_USED: AtomicBool = AtomicBool::new(false);

/// Stops using the spare register if `instruction` names it.
pub fn watch_spare_register(instruction: Instruction) {
    let mut named =
        (0..instruction.op_count()).map(|operand| instruction.op_register(operand)).chain([instruction.memory_index()]);
    if named.any(|register| register.full_register() == Register::ZMM0 + SPARE_VECTOR)
        && !SPARE_VECTOR_IS_USED.swap(true, Ordering::Relaxed)
        && let Some(engine) = crate::engine::made()
    {
        // No attempt that has begun can commit now, and this trace is never entered by another.
        engine.cache.flush();
    }
}

/// The unaligned (load, store) of a vector register, in an encoding that suits the code around it.
pub fn vector_moves(encoding: EncodingKind, size: usize) -> (Code, Code) {
    match (encoding, size) {
        (EncodingKind::Legacy, _) => (Code::Movups_xmm_xmmm128, Code::Movups_xmmm128_xmm),
        (EncodingKind::VEX, 16) => (Code::VEX_Vmovups_xmm_xmmm128, Code::VEX_Vmovups_xmmm128_xmm),
        (EncodingKind::VEX, _) => (Code::VEX_Vmovups_ymm_ymmm256, Code::VEX_Vmovups_ymmm256_ymm),
        (_, 16) => (Code::EVEX_Vmovups_xmm_k1z_xmmm128, Code::EVEX_Vmovups_xmmm128_k1z_xmm),
        (_, 32) => (Code::EVEX_Vmovups_ymm_k1z_ymmm256, Code::EVEX_Vmovups_ymmm256_k1z_ymm),
        _ => (Code::EVEX_Vmovups_zmm_k1z_zmmm512, Code::EVEX_Vmovups_zmmm512_k1z_zmm),
    }
}

/// Whether the instruction only copies its whole operand into a vector register.
fn is_vector_copy(instruction: &Instruction) -> bool {
    use Mnemonic as M;
    let copies =
        matches!(instruction.mnemonic(), M::Movups | M::Movaps | M::Movupd | M::Movapd | M::Movdqu | M::Movdqa)
            || matches!(
                instruction.mnemonic(),
                M::Vmovups | M::Vmovaps | M::Vmovupd | M::Vmovapd | M::Vmovdqu | M::Vmovdqa
            )
            || matches!(
                instruction.mnemonic(),
                M::Vmovdqu8 | M::Vmovdqu16 | M::Vmovdqu32 | M::Vmovdqu64 | M::Vmovdqa32 | M::Vmovdqa64
            );
    copies && instruction.op0_kind() == OpKind::Register && instruction.op_mask() == Register::None
}

/// Logs the load and makes it, unless the write filter sends it to the mirror.
pub fn load(e: &mut Emitter, access: &Access) {
    let (variant, done) = (Variant::of(e), e.label());
    if variant.logs_loads() {
        e.bounds_progress();
        mark_site(e);
    }
    e.address(access);
    if !variant.is_clean() {
        let maybe_buffered = e.out_of_line(|e| {
            e.restore_flags();
            Routine::Load.call(e, access.size);
            e.perform(access, Place::memory(element(0, VALUE)));
            e.jump(done);
        });
        e.keep_flags();
        e.low_bytes(VALUE, ADDRESS, 2);
        e.load(ADDRESS, element(MARKS, VALUE), 8);
        for word in (8..access.size).step_by(8) {
            e.op(Op::Or, ADDRESS, element(MARKS + word, VALUE));
        }
        e.address(access);
        e.jump_if(If::ne, maybe_buffered);
        e.restore_flags();
    }
    if variant.logs_loads() {
        load_and_log(e, access);
    } else {
        e.perform(access, Place::memory(at(ADDRESS, 0)));
    }
    e.bind(done);
}

/// The instruction must see exactly the bytes that were logged, so memory is read only once.
fn load_and_log(e: &mut Emitter, access: &Access) {
    let (size, instruction) = (access.size, access.instruction().copied().unwrap_or_default());
    let logged = at(CURSOR, reads::VALUE as i64);
    begin_entry(e, access, ADDRESS);
    if is_vector_copy(&instruction) {
        e.perform(access, Place::memory(at(ADDRESS, 0)));
        e.put(Instruction::with2(vector_moves(instruction.encoding(), size).1, logged, instruction.op0_register()));
        return end_entry(e, size);
    }
    // A legacy move leaves the rest of its register alone; the others clear it, so all is saved.
    let (encoding, number, whole) = match instruction.encoding() {
        EncodingKind::Legacy if size == 16 => (EncodingKind::Legacy, 15, 16),
        _ if start::has_avx512() => (EncodingKind::EVEX, SPARE_VECTOR, 64),
        EncodingKind::VEX => (EncodingKind::VEX, 15, 32),
        _ => return e.fail(),
    };
    let register = |size: usize| [Register::XMM0, Register::YMM0, Register::ZMM0][size / 32] + number;
    let ((load, store), (load_whole, store_whole)) = (vector_moves(encoding, size), vector_moves(encoding, whole));
    let borrows = number != SPARE_VECTOR || SPARE_VECTOR_IS_USED.load(Ordering::Relaxed) || sites::may_exist();
    if borrows {
        e.put(Instruction::with2(store_whole, field(Context::BORROWED_VECTOR), register(whole)));
    }
    e.put(Instruction::with2(load, register(size), at(ADDRESS, 0)));
    e.put(Instruction::with2(store, logged, register(size)));
    if let Some(direct) = with_register_operand(instruction, register(size)).filter(|_| !borrows) {
        end_entry(e, size);
        return e.put(Ok(direct));
    }
    let mut place = at(CURSOR, -(size as i64));
    if may_need_alignment(&instruction) {
        place = element(OPERAND, VALUE);
        e.low_bytes(VALUE, ADDRESS, 1);
        e.put(Instruction::with2(store, place, register(size)));
    }
    if borrows {
        e.put(Instruction::with2(load_whole, register(whole), field(Context::BORROWED_VECTOR)));
    }
    end_entry(e, size);
    e.perform(access, Place::memory(place));
}

/// The same instruction reading `source` instead of memory, which spares it the wait for a store.
fn with_register_operand(mut instruction: Instruction, source: Register) -> Option<Instruction> {
    use OpCodeOperandKind as K;
    let operand = instruction.op_kinds().position(|kind| kind == OpKind::Memory)? as u32;
    // The table of operand kinds takes milliseconds to build, so it is asked last.
    let fits = |instruction: Instruction| {
        let kind = instruction.op_code().op_kind(operand);
        matches!((kind, source.size()), (K::xmm_or_mem, 16) | (K::ymm_or_mem, 32) | (K::zmm_or_mem, 64))
    };
    let names_general = (0..instruction.op_count()).any(|operand| instruction.op_register(operand).is_gpr());
    let possible = instruction.encoding() == EncodingKind::EVEX && !may_need_alignment(&instruction);
    (possible && !names_general && !instruction.is_broadcast() && fits(instruction)).then(|| {
        instruction.set_segment_prefix(Register::None);
        instruction.set_op_kind(operand, OpKind::Register);
        instruction.set_op_register(operand, source);
        instruction
    })
}

/// Of the newer encodings, only the explicitly aligned moves fault on a misaligned load.
fn may_need_alignment(instruction: &Instruction) -> bool {
    use Mnemonic as M;
    instruction.encoding() == EncodingKind::Legacy
        || matches!(
            instruction.mnemonic(),
            M::Vmovaps | M::Vmovapd | M::Vmovdqa | M::Vmovdqa32 | M::Vmovdqa64 | M::Vmovntdqa
        )
}
