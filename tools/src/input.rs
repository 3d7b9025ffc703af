//! Text for the compressors, the same in every run.

const SEED: u64 = 0x51e;
const VOCABULARY: usize = 1 << 14;

/// Lines of made-up words, of which a few are common and most are rare.
pub fn text(bytes: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(SEED);
    let mut word = || (0..random.usize(2..11)).map(|_| random.u8(b'a'..=b'z')).collect();
    let words: Vec<Vec<u8>> = (0..VOCABULARY).map(|_| word()).collect();
    let mut text = Vec::with_capacity(bytes);
    while text.len() < bytes {
        let commonest = VOCABULARY >> random.u32(0..12);
        text.extend(&words[random.usize(..commonest)]);
        text.push(if random.u8(..12) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(bytes);
    text
}
