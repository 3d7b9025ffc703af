//! Reading files that people write by hand, however their editors saved them.

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::io::Read;
use std::path::Path;

const MOST_BYTES: u64 = 16 << 20;
const END_OF_FILE_MARK: char = '\x1a';

/// Without a byte-order mark, UTF-16 shows by the zero halves of its ASCII characters.
fn guess(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=u8::MAX, 0, ..] => UTF_16LE,
        [0, 1..=u8::MAX, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

fn decode(bytes: &[u8]) -> String {
    let text = guess(bytes).decode(bytes).0;
    text.trim_end_matches(END_OF_FILE_MARK).replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

/// The text of the file, with `\n` for every line end.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}; check the path", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MOST_BYTES,
        "{} is larger than 16 MiB; check that it is the right file",
        path.display()
    );
    Ok(decode(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_end_reads_alike() {
        let wide = |order: fn(u16) -> [u8; 2], mark: &str| -> Vec<u8> {
            format!("{mark}a é\r\nb\r\n").encode_utf16().flat_map(order).collect()
        };
        let files = [
            "a é\nb\n".into(),
            "\u{feff}a é\rb\r\x1a".into(),
            b"a \xe9\r\nb\n".to_vec(),
            wide(u16::to_le_bytes, "\u{feff}"),
            wide(u16::to_le_bytes, ""),
            wide(u16::to_be_bytes, "\u{feff}"),
            wide(u16::to_be_bytes, ""),
        ];
        for bytes in files {
            assert_eq!(decode(&bytes), "a é\nb\n", "{bytes:?}");
        }
    }
}
