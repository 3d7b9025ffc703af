//! `--dump`: each fragment's original instructions beside their translations.

use crate::board::SharedBoard;
use crate::names::Names;
use iced_x86::{Code, Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter};
use sle_abi::journal::{Kind, Place, unpacked};
use std::io::{Result, Write};

const LEFT_WIDTH: usize = 64;

fn line(formatter: &mut IntelFormatter, instruction: &Instruction) -> String {
    let mut text = format!("{:12x}  ", instruction.ip());
    formatter.format(instruction, &mut text);
    text
}

pub fn write(out: &mut dyn Write, board: &SharedBoard, names: &Names) -> Result<()> {
    let mut formatter = IntelFormatter::new();
    let options = formatter.options_mut();
    options.set_hex_prefix("0x");
    options.set_hex_suffix("");
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_space_after_operand_separator(true);
    for record in board.records(Kind::Listing) {
        let Some((&[place, _, variant, address, main_length, steps], rest)) = record.split_first_chunk() else {
            continue;
        };
        let Some((steps, code)) = rest.split_at_checked((steps as usize).saturating_mul(4)) else { continue };
        let code: Vec<u8> = unpacked(code).collect();
        // What the left column says from each offset of the translation on.
        let mut originals = vec![(0, "(entry for indirect branches)".to_owned())];
        for &[pc, offset, low, high] in steps.as_chunks().0 {
            let bytes = (u128::from(high) << 64 | u128::from(low)).to_le_bytes();
            originals
                .push((offset, line(&mut formatter, &Decoder::with_ip(64, &bytes, pc, DecoderOptions::NONE).decode())));
        }
        originals.push((main_length, "(out of line)".to_owned()));
        writeln!(out, "{}, variant {variant}\n{:LEFT_WIDTH$} | translated", names.site(Place(place)), "original")?;
        let mut originals = originals.into_iter().peekable();
        for instruction in Decoder::with_ip(64, &code, address, DecoderOptions::NONE)
            .into_iter()
            .filter(|padding| padding.code() != Code::Int3)
        {
            let mut left = String::new();
            while let Some((_, original)) =
                originals.next_if(|&(offset, _)| offset <= instruction.ip().wrapping_sub(address))
            {
                // An instruction such as a direct jump becomes nothing at all.
                if !left.is_empty() {
                    writeln!(out, "{left:LEFT_WIDTH$} |")?;
                }
                left = original;
            }
            writeln!(out, "{left:LEFT_WIDTH$} | {}", line(&mut formatter, &instruction))?;
        }
        writeln!(out)?;
    }
    Ok(())
}
