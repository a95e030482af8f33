//! Detection of a text file's encoding, and conversion to plain UTF-8.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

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
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| {
        match [0, 1].map(|parity| 4 * zeros(parity) > bytes.len().min(1024)) {
            [false, true] => (UTF_16LE, 0),
            [true, false] => (UTF_16BE, 0),
            _ => (if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 }, 0),
        }
    });
    let text = encoding.decode_without_bom_handling(&bytes[mark..]).0;
    if text.contains('\0') {
        return Err("it holds binary data");
    }
    // Drop the end-of-file mark of DOS, and make all line endings the same.
    let text = text.trim_end_matches('\u{1a}').replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    // Text pasted from documents brings zero-width characters, no-break spaces and typographic minus signs.
    Ok(text.replace(['\u{feff}', '\u{200b}'], "").replace('\u{a0}', " ").replace('\u{2212}', "-"))
}
