//! Each release in turn rotates, compresses and is killed. This checkout must then go on in the same folder, under the
//! same conf file, with every record there once and in order.

use std::io::Read;
use std::process::Command;
use std::{env, fs};

const CONF: &str = "# a comment\nRLOG_LOG_FILE = app.log\nexport RLOG_LOG_LEVEL = \"WARN,promises=DEBUG\"\n\
    !RLOG_LOG_STREAM = none\nRLOG_MAX_BYTES = 50 KB ; each\nRLOG_GENERATIONS = 99\nRLOG_COMPRESS = yes\n\
    RLOG_CRASH_SAFE = on\nRLOG_FORMATTER = json\n";

/// Logs the numbers, and stores what it made of the conf file under its own name.
macro_rules! log_with {
    ($rlog:ident, $numbers:expr) => {{
        $rlog::enable_default_for_service();
        let all = $rlog::default_logger().config().explain();
        let set = all.into_iter().filter(|it| matches!(it.source, $rlog::Source::File { .. }));
        fs::write(stringify!($rlog), set.map(|setting| format!("{setting}\n")).collect::<String>()).unwrap();
        $numbers.for_each(|number| $rlog::debug!(number, text = "é"; "stored"));
    }};
}

macro_rules! log_and_die_with {
    ($rlog:ident) => {{
        log_with!($rlog, 0..3000);
        $rlog::flush().unwrap();
        // With the file's lock taken the writer has to wait, so these stay in the spool.
        let lock = fs::File::open("app.log").unwrap();
        lock.lock().unwrap();
        (3000..4000).for_each(|number| $rlog::debug!(number, text = "é"; "stored"));
        std::process::abort()
    }};
}

fn main() {
    match env::args().nth(1).as_deref() {
        Some("rlog_f7a9957") => log_and_die_with!(rlog_f7a9957),
        Some("rlog_03ebba6") => log_and_die_with!(rlog_03ebba6),
        Some(_) => {
            log_with!(rlog, 4000..5000);
            rlog::close().unwrap();
        }
        None => ["rlog_f7a9957", "rlog_03ebba6"].into_iter().for_each(go_on_after),
    }
}

fn go_on_after(release: &str) {
    let folder = tempfile::tempdir().unwrap();
    env::set_current_dir(&folder).unwrap();
    fs::write("app.conf", CONF).unwrap();
    for build in [release, "rlog"] {
        let mut command = Command::new(env::current_exe().unwrap());
        let output = command.arg(build).env_clear().env("RLOG_CONF_FILE", "app.conf").output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
    let settings = fs::read_to_string("rlog").unwrap();
    assert_eq!((settings.lines().count(), settings), (8, fs::read_to_string(release).unwrap()));
    let mut text = String::new();
    for archive in (1..99).rev().filter_map(|number| fs::File::open(format!("app.{number}.log.gz")).ok()) {
        flate2::read::GzDecoder::new(archive).read_to_string(&mut text).unwrap();
    }
    text += &fs::read_to_string("app.log").unwrap();
    let lines = text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    assert!(lines.filter(|line| line["text"] == "é").map(|line| line["number"].clone()).eq(0..5000));
    assert!(text.contains(r#""recovered":1000"#));
    println!("the spool, log files and conf file of {release} are read whole");
}
