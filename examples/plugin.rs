//! A plug-in that logs to a file of its own. Its host may unload it: rlog keeps the code mapped for
//! its hooks and threads.

#![allow(unsafe_code)]

use rlog::sinks::{BufferedSink, FileSink};
use rlog::{Logger, info};

/// What the host calls. It returns 0 if the record is in `plugin.log`.
// SAFETY: no other symbol has this name.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_run() -> i32 {
    run().is_err().into()
}

fn run() -> Result<(), rlog::Error> {
    rlog::set_default(Logger::new(BufferedSink::new(FileSink::open("plugin.log")?)));
    info!("the plug-in ran");
    rlog::close()
}
