//! Copies standard input into rotating files, a record for each line.
//!
//! `some-program | pipe PATH [MAX_BYTES [GENERATIONS]]`

use std::error::Error;
use std::io::{self, BufRead, Read};
use std::process::ExitCode;

use rlog::sinks::{BufferedSink, FileSink};
use rlog::{Logger, info};

/// A longer line becomes several records, so that memory stays bounded and nothing is cut.
const LONGEST_LINE: u64 = 1 << 20;

fn main() -> ExitCode {
    copy().map_or_else(
        |error| {
            eprintln!("pipe: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn copy() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args_os().skip(1);
    let mut file = FileSink::builder(arguments.next().ok_or("usage: pipe PATH [MAX_BYTES [GENERATIONS]]")?);
    let mut numbers = arguments
        .map(|text| text.to_string_lossy().parse::<u64>().map_err(|_| format!("{text:?} is not a number")));
    if let Some(max_bytes) = numbers.next() {
        file = file.max_bytes(max_bytes?);
    }
    if let Some(generations) = numbers.next() {
        file = file.generations(generations?.try_into()?);
    }
    rlog::set_default(Logger::new(BufferedSink::new(file.open()?)));

    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    while input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
        // A piece that would end between the two bytes of a CRLF takes both.
        if line.ends_with(b"\r") && input.fill_buf()?.starts_with(b"\n") {
            input.read_until(b'\n', &mut line)?;
        }
        // Bytes that are not UTF-8 are kept, as `\xff`.
        let text: String = line
            .utf8_chunks()
            .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
            .collect();
        info!("{text}");
        line.clear();
    }
    Ok(rlog::close()?)
}
