//! A conf file with three outputs beside the main file, edited while the program runs. Everything
//! is written to a temporary folder, and printed at the end.

use std::time::Duration;
use std::{env, fs, thread};

use rlog::{Config, Logger, Preset, debug, error, info};

const BEFORE: &str = "
RLOG_FIELDS = service=shop
RLOG_REDACT = password,*token

RLOG_OUTPUT_ERRORS_TO = errors.log
RLOG_OUTPUT_ERRORS_LEVEL = ERROR

RLOG_OUTPUT_DB_TO = db.json
RLOG_OUTPUT_DB_LEVEL = NONE,db=DEBUG
RLOG_OUTPUT_DB_FORMATTER = json

RLOG_OUTPUT_SCREEN_TO = stdout
RLOG_OUTPUT_SCREEN_FORMATTER = pretty
";

/// The operator has seen enough of the database, and wants to know what leads up to an error.
const ADDED: &str = "
RLOG_OUTPUT_DB_TO = none
RLOG_OUTPUT_SCREEN_LEVEL = ERROR
RLOG_FLIGHT_RECORDER = 10
";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    env::set_current_dir(&folder)?;
    fs::write("shop.conf", BEFORE)?;
    let config =
        Config::from(Preset::LogServer).conf_file("shop.conf").check_interval(Duration::from_millis(50));
    rlog::set_default(Logger::builder().config(config.file("shop.log")).build()?);

    serve(1);
    fs::write("shop.conf", [BEFORE, ADDED].concat())?;
    thread::sleep(Duration::from_millis(500));
    serve(2);
    rlog::close()?;

    for name in ["shop.log", "errors.log", "db.json"] {
        print!("\n# {name}\n{}", fs::read_to_string(name)?);
    }
    Ok(())
}

fn serve(order: u32) {
    let db = rlog::default_logger().child("db");
    info!(order, user = "ann", api_token = "tk-4711"; "received");
    debug!(logger: db, order, table = "stock"; "looking up");
    error!(order; "out of stock");
}
