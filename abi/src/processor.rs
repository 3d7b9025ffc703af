//! What gates, translated code and the runtime need beyond baseline x86-64, whatever the program uses.
//!
//! FSGSBASE is the kernel's to allow, and AVX-512 is used only where it is found. `prefetchw` is not asked
//! for: the processors that have FSGSBASE and do not list it run it as a no-op.

use core::arch::x86_64::{__cpuid, CpuidResult};

/// The first extension that is needed and missing. Real processors with FSGSBASE have them all, but a
/// hypervisor or the kernel may hide any.
pub fn missing_extension() -> Option<&'static str> {
    missing_from(__cpuid(1), __cpuid(0x8000_0001))
}

fn missing_from(basic: CpuidResult, extended: CpuidResult) -> Option<&'static str> {
    let needed =
        [("SSE4.2", basic.ecx, 20), ("XSAVE", basic.ecx, 27), ("LAHF", extended.ecx, 0), ("RDTSCP", extended.edx, 27)];
    needed.into_iter().find(|&(_, word, bit)| word >> bit & 1 == 0).map(|(name, ..)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERYTHING: CpuidResult = CpuidResult { eax: !0, ebx: !0, ecx: !0, edx: !0 };

    #[test]
    fn a_hidden_extension_is_named() {
        assert_eq!(missing_from(EVERYTHING, EVERYTHING), None);
        assert_eq!(missing_from(CpuidResult { ecx: !(1 << 27), ..EVERYTHING }, EVERYTHING), Some("XSAVE"));
        assert_eq!(missing_from(EVERYTHING, CpuidResult { edx: !(1 << 27), ..EVERYTHING }), Some("RDTSCP"));
    }
}
