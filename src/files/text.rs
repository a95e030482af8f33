//! Detection of a text file's encoding, and conversion to plain UTF-8.

/// The characters that Windows-1252 has from 0x80 to 0x9f. Elsewhere it agrees with Unicode. A crate for this would bring the
/// tables of all other code pages, which are a sixteenth of the WebAssembly module.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

fn from_windows_1252(bytes: &[u8]) -> String {
    let character = |byte: u8| byte.checked_sub(0x80).and_then(|place| WINDOWS_1252.chars().nth(place.into()));
    bytes.iter().map(|&byte| character(byte).unwrap_or(byte.into())).collect()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, rest) = bytes.as_chunks();
    let cut_short = if rest.is_empty() { "" } else { "\u{fffd}" };
    String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit))) + cut_short
}

/// Decodes a file, or says why it is not text.
///
/// A byte-order mark decides the encoding. Without one, zeros in every other byte indicate UTF-16. Anything else is
/// UTF-8 if it is valid as such, and Windows-1252 if not. Numbers and keys are ASCII, so guessing the wrong code page
/// affects only comments and headings.
pub(super) fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    match bytes {
        [b'P', b'K', 3, 4, ..] => {
            return Err("it is a zip archive");
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => return Err("it is an Excel workbook; save the sheet as .csv"),
        [0xff, 0xd8, 0xff, ..] => return Err("it is a JPEG image, whose compression alters values; save it as PNG"),
        _ if bytes.starts_with(b"MATLAB ") && bytes.get(11..19) == Some(b"MAT-file") => {
            return Err(
                "it is a .mat file; convert it with numpy.save(\"k.npy\", scipy.io.loadmat(path)[\"k\"]), or use writematrix",
            );
        }
        [0x89, b'H', b'D', b'F', ..] => {
            return Err("it is an HDF5 file; read it with h5py, and save one array with numpy.save");
        }
        [0x1f, 0x8b, ..] => return Err("it is compressed; unpack it first"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("it is in UTF-32; save it as UTF-8"),
        _ => {}
    }
    let zeros = |parity: usize| bytes.iter().skip(parity).step_by(2).take(512).filter(|&&byte| byte == 0).count();
    let text = match (bytes, [0, 1].map(|parity| 4 * zeros(parity) > bytes.len().min(1024))) {
        ([0xef, 0xbb, 0xbf, rest @ ..], _) => String::from_utf8_lossy(rest).into(),
        ([0xff, 0xfe, rest @ ..], _) => from_utf16(rest, u16::from_le_bytes),
        ([0xfe, 0xff, rest @ ..], _) => from_utf16(rest, u16::from_be_bytes),
        (_, [false, true]) => from_utf16(bytes, u16::from_le_bytes),
        (_, [true, false]) => from_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map_or_else(|_| from_windows_1252(bytes), String::from),
    };
    if text.contains('\0') {
        return Err("it holds binary data");
    }
    // Drop the end-of-file mark of DOS, and make all line endings the same.
    let text = text.trim_end_matches('\u{1a}').replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    // Text pasted from documents brings zero-width characters, no-break spaces and typographic minus signs.
    Ok(text.replace(['\u{feff}', '\u{200b}'], "").replace('\u{a0}', " ").replace('\u{2212}', "-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_encoding_gives_the_same_text() {
        let text = "€ µ Ÿ = 1";
        let wide = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
        let (little, big) = (wide(u16::to_le_bytes), wide(u16::to_be_bytes));
        let marked = [[b"\xef\xbb\xbf", text.as_bytes()].concat(), [b"\xff\xfe", &little[..]].concat()];
        for bytes in marked.into_iter().chain([little, big, text.into(), b"\x80 \xb5 \x9f = 1".into()]) {
            assert_eq!(decode(&bytes).unwrap(), text);
        }
    }
}
