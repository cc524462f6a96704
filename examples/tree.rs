//! Levels from a JSON logger tree: the file named as the argument, or a built-in one.

use rlog::{Config, Logger, debug, error, info};

const TREE: &str = r#"{
    "level": "ERROR",
    "label": "main",
    "loggers": {"db": {"level": "INFO", "loggers": {"pool": {"level": "DEBUG"}}}}
}"#;

fn main() -> Result<(), rlog::Error> {
    let config = std::env::args_os().nth(1).map_or_else(|| Config::from_json(TREE), Config::from_file)?;
    let root = Logger::builder().config(config).build()?;
    for logger in ["db", "db.pool", "http"].map(|name| root.child(name)) {
        debug!(logger: logger, "a detail");
        info!(logger: logger, "an event");
        error!(logger: logger, "a failure");
    }
    show(&root, 0);
    root.close()
}

fn show(logger: &Logger, indent: usize) {
    println!("{:indent$}{}: {}", "", logger.label(), logger.level().map_or("off", rlog::Level::as_str));
    logger.children().iter().for_each(|child| show(child, indent + 2));
}
