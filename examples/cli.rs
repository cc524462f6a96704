//! A command-line tool whose log lines and progress bar share a terminal. Try `-v`, `-vv`, `-q` and
//! `-qq`, or `RUST_LOG=cli::fetch=debug`, or `RLOG_LOG_FILE=cli.log`.

use std::process::ExitCode;

use indicatif::ProgressBar;

const PACKAGES: [&str; 6] = ["alder", "birch", "cedar", "elm", "fir", "hazel"];

fn main() -> ExitCode {
    let Some(verbosity) = std::env::args().skip(1).map(|argument| verbosity(&argument)).sum() else {
        eprintln!("usage: cli [-v]... [-q]...");
        return ExitCode::from(2);
    };
    rlog::enable_default_for_cli(verbosity);

    let bar = if verbosity < 0 { ProgressBar::hidden() } else { ProgressBar::new(PACKAGES.len() as u64) };
    let shown = bar.clone();
    rlog::set_console_hook(move |write| shown.suspend(write));

    for name in PACKAGES {
        match fetch::package(name) {
            Ok(bytes) => rlog::info!(bytes; "fetched {name}"),
            Err(error) => rlog::error!(error:err; "skipped {name}"),
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    rlog::info!("done");
    ExitCode::SUCCESS
}

/// What `-v`, `-qq` and the like add to the verbosity.
fn verbosity(argument: &str) -> Option<i32> {
    let step = |flag| match flag {
        'v' => Some(1),
        'q' => Some(-1),
        _ => None,
    };
    argument.strip_prefix('-')?.chars().map(step).sum()
}

/// Stands for the network.
mod fetch {
    use std::{io, thread, time::Duration};

    use anyhow::Context;

    pub fn package(name: &str) -> anyhow::Result<usize> {
        rlog::debug!(name; "asking the mirror");
        thread::sleep(Duration::from_millis(150));
        rlog::trace!(name; "the answer has begun");
        match name {
            "cedar" => rlog::warn!(name, attempt = 2; "the mirror is slow"),
            "elm" => {
                Err(io::Error::from(io::ErrorKind::ConnectionReset)).context("the download broke off")?
            }
            _ => {}
        }
        Ok(name.len() * 4096)
    }
}
