//! Recognising waits and library routines by their code, and the rates of the sampler.

use sle_races::code::{Reader, Routine, is_polling, routine_of};
use sle_races::sampler::Sampler;

/// What `judge` makes of the first instruction of this code.
fn judged<T>(hex: &str, judge: fn(&mut Reader, &iced_x86::Instruction) -> T) -> T {
    let code: Vec<u8> = hex.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect();
    let read = |pc: u64, bytes: &mut [u8]| {
        bytes.iter_mut().zip(code.iter().skip(pc as usize)).map(|(to, from)| *to = *from).count()
    };
    let mut reader = Reader::new(&read);
    let first = reader.at(0).unwrap();
    judge(&mut reader, &first)
}

#[test]
fn waits_are_told_from_other_loops() {
    for (source, code, waits) in [
        ("while (!*p);", "8b 07 85 c0 74 fa c3", true),
        ("while (!*p) yield();", "8b 03 85 c0 75 07 e8 00 10 00 00 eb f3 c3", true),
        ("if (!*p) while (!*p);", "83 3f 00 75 05 83 3f 00 74 fb c3", true),
        ("while (!*p) { n++; pause(); }", "83 3f 00 75 06 ff c1 f3 90 eb f5 c3", true),
        ("while (!*p) n++;", "83 3f 00 75 04 ff c1 eb f7 c3", false),
        ("while (p = *p);", "48 8b 3f 48 85 ff 75 f8 c3", false),
        ("while (!*p) { *q = n; pause(); }", "83 3f 00 75 06 89 0e f3 90 eb f5 c3", false),
        ("if (*p) return;", "83 3f 00 75 01 c3 c3", false),
    ] {
        assert_eq!(judged(code, is_polling), waits, "{source}");
    }
}

#[test]
fn routines_are_told_by_what_follows() {
    assert_eq!(judged("0f 10 06 0f 11 07 c3", routine_of), Routine::Leaf, "movups, movups, ret");
    assert_eq!(judged("0f 10 06 66 0f 74 c1 c3", routine_of), Routine::Search, "movups, pcmpeqb, ret");
    assert_eq!(judged("8b 07 5b c3", routine_of), Routine::Other, "mov, pop, ret");
}

#[test]
fn bursts_of_ten_thin_out_to_a_thousandth() {
    let mut sampler = Sampler::default();
    let logged: Vec<u32> = (0..31_100).filter(|_| sampler.call().is_some()).collect();
    let bursts: Vec<u32> = [0, 100, 1100, 11_100, 21_100].into_iter().flat_map(|start| start..start + 10).collect();
    assert_eq!(logged, bursts);
}
