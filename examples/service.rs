//! A service: worker threads log into rotating files, and a conf file changes the level while they run.

use std::time::Duration;
use std::{env, fs, thread};

use rlog::{audit, debug, error, info, warn};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // A real service gets its directory and settings from whatever starts it.
    let folder = env::temp_dir().join(format!("rlog-service-{}", std::process::id()));
    fs::create_dir_all(&folder)?;
    env::set_current_dir(&folder)?;

    rlog::enable_default_for_service();
    fs::write("service.conf", "RLOG_MAX_BYTES = 200KB\n")?;
    rlog::set_conf_file("service.conf");
    rlog::default_logger().reconfigure(|config| config.check_interval(Duration::from_millis(100)))?;

    audit!(port = 8080; "listening");
    serve(0..2000);

    warn!("turning DEBUG on in service.conf");
    fs::write("service.conf", "RLOG_MAX_BYTES = 200KB\nRLOG_LOG_LEVEL = DEBUG\n")?;
    for _ in (0..100).take_while(|_| !rlog::is_debug_enabled()) {
        thread::sleep(Duration::from_millis(20));
    }
    serve(2000..2200);
    error!(order = 4711, retry = true; "the payment gateway timed out");
    rlog::close()?;

    println!("{} records were dropped. The files are in {}:", rlog::stats().dropped, folder.display());
    let mut files: Vec<_> = fs::read_dir(&folder)?.collect::<Result<_, _>>()?;
    files.sort_by_key(fs::DirEntry::file_name);
    for file in files {
        println!("{:>8} bytes  {}", file.metadata()?.len(), file.file_name().display());
    }
    Ok(())
}

fn serve(requests: std::ops::Range<u32>) {
    thread::scope(|scope| {
        for worker in 0..4 {
            let (log, requests) =
                (rlog::default_logger().child("http").with_field("worker", worker), requests.clone());
            scope.spawn(move || {
                for request in requests {
                    debug!(logger: log, "parsing request {request}");
                    info!(logger: log, ms = request % 97; "served request {request}");
                }
            });
        }
    });
}
