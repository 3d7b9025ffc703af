//! The tool that buffers stores. The locks are really held, so loads need no log, and elision's barriers do the rest
//! in their unlogged variants. The frontend asks for the strict order, under which they never leave an addition for
//! the commit to settle.

use super::twins;
use crate::barriers::{Barriers, Variant};
use iced_x86::{Instruction, Mnemonic};
use sle_dbt::{Access, Emitter, Hazard, Prediction, StringOp, Tool, Use};

pub struct Buffering<'a>(pub Barriers<'a>);

impl Tool for Buffering<'_> {
    fn exact_faults(&self) -> bool {
        false
    }

    /// A clock can be read again after a rollback.
    fn refuses(&self, hazard: Hazard) -> bool {
        !matches!(hazard, Hazard::Clock | Hazard::Fence)
    }

    fn instruction(&self, e: &mut Emitter) {
        // Reading the clock takes an `lfence`, which says nothing about stores.
        if e.side_effect() == Some(Hazard::Fence) && e.instruction().mnemonic() != Mnemonic::Lfence {
            e.fail();
        }
        self.0.instruction(e);
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        if access.how != Use::Read && !Variant::of(e).is_clean() {
            twins::emit(e, access);
        }
        self.0.access(e, access);
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        self.0.string(e, op);
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        self.0.scattered(e, element);
    }

    fn next_variant(&self, variant: u8, in_company: bool) -> u8 {
        self.0.next_variant(variant, in_company)
    }

    fn predict(&self, branch: &Instruction) -> Prediction {
        self.0.predict(branch)
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        self.0.stack_replaced(e);
    }
}
