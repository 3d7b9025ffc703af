//! Single C statements that touch memory. They use the variables of `PARAMETERS` in
//! `c/operations.h`, and fold whatever they read into `h`.

use fastrand::Rng;

use crate::places::{Places, ROOM, Rights};

// In these forms `$P` is a place to read, and `$W` and `$V` are places to write. `$T` and `$U` are integer types,
// `$X` is a vector type and `$=` an assignment. `$N` is a length, `$D` a short distance, `$F` a field and `$C` a counter.

const READS: &[&str] = &[
    "h = mix(h, *($T *)$P);",
    "h = mix(h, *(volatile $T *)$P);",
    "{ uint8_t *p = $P; h = mix(h, *(volatile $T *)p); h = mix(h, *(volatile $T *)p); h = mix(h, *($U *)(p + $D)); }",
    "LOAD_VECTOR($X, $P);",
    "h = mix(h, $F);",
    "h = mix(h, r->fields.a + r->fields.b + r->fields.c + r->fields.g);",
    "h = mix(h, $C);",
    "h = digest(h, $P, $N);",
    "h = mix(h, sign(memcmp($P, r->bytes + 0xff0, OPAQUE($N))));",
    "h = mix(h, strnlen((char *)$P, OPAQUE($N)));",
    "h = walk_nodes(h, r);",
    "h = mix(h, *($T *)$P < ($T)k ? k : ~k);",
    r#"__asm__("cmp %2, %0; cmovb (%1), %0; adc $D(%1), %0; sbb 3(%1), %0" : "+&r"(h) : "r"($P), "r"(k) : "cc", "memory");"#,
];

const WRITES: &[&str] = &[
    "*($T *)$W $= h;",
    "*(volatile $T *)$W = h;",
    "*($T *)$W = $N;",
    "*($T *)$W += k;",
    "{ uint8_t *p = $W; *(volatile $T *)p = h; h = mix(h, *(volatile $U *)(p + $D)); }",
    "{ uint8_t *p = $W; *(volatile $T *)(p + $D) = h; *(volatile $U *)p = k; LOAD_VECTOR($X, p); }",
    "{ uint8_t *p = $W, *q = OPAQUE(p + $D); h = mix(h, *($T *)p); *($U *)q $= h; h = mix(h, *($T *)p); }",
    "{ uint8_t *p = $P, *q = $W; h = mix(h, *(volatile $T *)p); *(volatile $U *)q = h; h = mix(h, *(volatile $T *)p); }",
    "STORE_VECTOR($X, $W, $=);",
    r#"if (__builtin_cpu_supports("avx")) move_32($W, $P);"#,
    r#"if (__builtin_cpu_supports("avx512bw")) move_masked($W, $P, -1, -1);"#,
    r#"if (__builtin_cpu_supports("avx512bw")) move_masked($W, $P, h | k, h >> (k & 63));"#,
    "memmove($W, $P, OPAQUE($N));",
    "memmove($W, $P, $N);",
    "{ uint8_t *p = $W; memmove(p + $D, p, OPAQUE($N)); h = digest(h, p, $N); }",
    "{ uint8_t *p = $W; memcpy(p + 128, p, OPAQUE($N % 129)); h = mix(h, sign(memcmp(p, p + 128, OPAQUE(128)))); }",
    "memset($W, h, OPAQUE($N));",
    "{ char *s = (char *)$W; memset(s, h | 1, OPAQUE($N)); s[$N] = 0; s[h % 200] = 0; h = mix(h, strlen(OPAQUE(s))); }",
    "{ char *s = (char *)$W, *t = (char *)$V; memmove(t, s, $N); s[$N] = 0; t[$N] = 0; h = mix(h, sign(strcmp(s, t))); }",
    "h = borrow_blocks(h, $W, 4 + $D, 1 + $N / 2);",
    "h = descend(h, $W, 2 + $D * 4, $N * 8);",
    // Sums whose flags are dead, then sums and moves with live ones.
    r#"__asm__("addq %1, (%0); incl $D(%0); subw %w1, 16(%0); decb 19(%0); test %0, %0" : : "r"($W), "r"(k) : "cc", "memory");"#,
    r#"__asm__("addl %k0, (%1); adc %0, %0; decb $D(%1); sets 9(%1)" : "+&r"(h) : "r"($W) : "cc", "memory");"#,
    r#"__asm__("cmp %2, %0; mov %k0, (%1); setl 5(%1); cmovo $D(%1), %0; adc %0, 2(%1); adc (%1), %0" : "+&r"(h) : "r"($W), "r"(k) : "cc", "memory");"#,
];

const SHARED_WRITES: &[&str] = &[
    "$F $= h;",
    "r->fields.a = h; r->fields.b $= k; r->fields.c $= h; r->fields.d++;",
    "r->fields.f = h; r->fields.h $= k; r->fields.i--;",
    "$C += k;",
    "$C++;",
    "$C -= $N; escape(r); $C += k;",
    "$C += h; escape(r); if (k >> 24 & 1) h = mix(h, *($T *)&$C);",
    "h = push_nodes(h, r, 1 + $D * 2); h = trim_nodes(h, r, 16);",
    "h = trim_nodes(h, r, $D);",
    "resize_node(h, r);",
];

pub fn statement(rng: &mut Rng, places: &mut Places, rights: Rights) -> String {
    let forms = match (rights, rng.u8(..10)) {
        (Rights::None, _) | (_, 0..3) => READS,
        (Rights::All, 3..5) => SHARED_WRITES,
        _ => WRITES,
    };
    let mut text = String::from(pick(rng, forms));
    if text.contains("$P") {
        text = text.replace("$P", &places.readable().text());
    }
    for mark in ["$W", "$V"] {
        if text.contains(mark) {
            text = text.replace(mark, &places.writable(rights).text());
        }
    }
    // Some forms go a short distance beyond a length.
    let length = rng.usize(1..ROOM - 16) >> rng.u8(..4);
    text.replace("$T", integer_type(rng))
        .replace("$U", integer_type(rng))
        .replace("$X", pick(rng, &["v16", "v16", "v32", "v64"]))
        .replace("$=", pick(rng, &["=", "=", "+=", "-=", "^=", "|="]))
        .replace("$N", &length.to_string())
        .replace("$D", &rng.u8(..8).to_string())
        .replace("$F", &format!("r->fields.{}", rng.char('a'..='i')))
        .replace("$C", &format!("r->counts[{}]", rng.u8(..4)))
}

/// A loop of thousands of accesses, which fills the logs and earns page copies. It stays within
/// 20,000 bytes of its start, and mostly within the limits of the logs.
pub fn sweep(rng: &mut Rng, rights: Rights) -> String {
    let start = pick(rng, &["r->heap + 8", "r->heap + 4001", "r->bytes + 0xf00", "r->bytes + 0xeffd"]);
    let (count, stride) = (rng.usize(1000..2500), pick(rng, &["1", "2", "4", "7", "8", "8"]));
    let each = format!("for (uint8_t *p = {start}, *end = p + {count} * {stride}; p < end; p += {stride})");
    let read = format!("{each} h = mix(h, *({} *)p);", integer_type(rng));
    if rights != Rights::All {
        return read;
    }
    let store = pick(rng, &["= h = mix(h, k)", "+= k", "^= h++"]);
    format!("{each} *({} *)p {store};\nescape(r);\n{read}", integer_type(rng))
}

fn integer_type(rng: &mut Rng) -> &'static str {
    pick(rng, &["u8", "u16", "u32", "u64"])
}

pub fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}
