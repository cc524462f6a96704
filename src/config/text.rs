//! Gets the text of a conf file, however an editor saved it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use rlog_sinks::Error;
use rlog_sinks::internal::environment;

const SIZE_LIMIT: u64 = 1 << 20;

/// The text of the file at `path`; `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<String>, Error> {
    match read_bytes(path).and_then(|bytes| decode(&bytes)) {
        Ok(text) => Ok(Some(text)),
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(None)
        }
        Err(cause) => Err(unreadable(path, cause)),
    }
}

pub fn unreadable(path: &Path, cause: io::Error) -> Error {
    io::Error::new(cause.kind(), format!("cannot read {}: {cause}", path.display())).into()
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    environment::check_path(path)?;
    // Before opening it, which for a FIFO would block.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
    }
    let mut bytes = Vec::new();
    if File::open(path)?.take(SIZE_LIMIT + 1).read_to_end(&mut bytes)? as u64 > SIZE_LIMIT {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 1 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces, and makes every line end in `\n`. Bad
/// bytes become U+FFFD, which is harmless in a comment and refused in a value.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let units = |unit: fn([u8; 2]) -> u16| Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
    let text = match bytes {
        [0xff, 0xfe, ..] => String::from_utf16_lossy(&units(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => String::from_utf16_lossy(&units(u16::from_be_bytes)),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        let cause = "it has NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8";
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    // Files that were joined have a byte-order mark in the middle, and old DOS ones end in Ctrl-Z.
    Ok(text.trim_end_matches('\x1a').replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n"))
}
