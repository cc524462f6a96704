//! Edits its own conf file, as an operator would, and shows how the output changes.

use std::time::Duration;
use std::{env, fs, thread};

use rlog::{Config, Logger, Source, debug, info, trace, warn};

const EDITS: [&str; 4] = [
    "RLOG_LOG_LEVEL = WARN\n",
    "RLOG_LOG_LEVEL = INFO,db=DEBUG\nRLOG_TIME_FORMAT = Kitchen\n",
    "RLOG_TRACE_LEVEL = 2\nRLOG_CALLER_INFO = yes\n",
    "RLOG_FORMATTER = json\nRLOG_LOG_LEVEL = WARN,db=LOUD\n",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let conf = env::temp_dir().join(format!("rlog-tuning-{}.conf", std::process::id()));
    let config = Config::from_env().conf_file(&conf).check_interval(Duration::from_millis(50));
    rlog::set_default(Logger::builder().config(config).build()?);
    let db = rlog::default_logger().child("db");

    for edit in EDITS {
        fs::write(&conf, edit)?;
        thread::sleep(Duration::from_millis(300));
        eprintln!();
        for setting in db.config().explain().iter().filter(|setting| setting.source != Source::Preset) {
            eprintln!("# {setting}");
        }
        trace!(depth: 2, "two levels down");
        debug!(logger: db, "pool is warm");
        info!("ready");
        warn!(logger: db, ms = 812; "slow query");
    }
    Ok(fs::remove_file(conf)?)
}
