//! The presets, and logging with no set-up.

use std::fs;

use rlog::{Level, Preset, info};

use crate::child::{case, wait_until};
use crate::evidence::*;

fn exe() -> String {
    std::env::current_exe().unwrap().file_stem().unwrap().to_str().unwrap().to_owned()
}

fn levels(text: &str) -> String {
    text.lines().filter_map(|line| Some(line.split_once('@')?.1)).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_preset_sends_its_levels_to_its_places() {
    let program = child!(|| {
        match case().as_str() {
            "service" => rlog::enable_default_for_service(),
            "utility" => rlog::enable_default_for_utility(),
            "server" => rlog::enable_default_for_log_server(),
            "console" => Preset::Console.enable(),
            _ => {}
        }
        Level::ALL[..6].iter().for_each(|&level| rlog::log!(level, "@{level}"));
        rlog::close().unwrap();
    });
    let all = "INFO AUDIT WARN ERROR";
    let cases = [
        ("service", all, "WARN ERROR", ""),
        ("utility", all, "AUDIT WARN ERROR", ""),
        ("server", all, "", ""),
        ("console", "", all, ""),
        ("none", "", "", all),
    ];
    for (case, file, stdout, stderr) in cases {
        let program = program.fresh();
        let running = program.launch(case).without_file().start();
        let start = format!("Start {} pid: {}", exe(), running.child.0.id());
        let (ended, log) = (running.succeed(), program.read(&format!("{}.log", exe())));
        assert_eq!(
            [&log, &ended.stdout, &ended.stderr].map(|text| levels(text)),
            [file, stdout, stderr],
            "{case}"
        );
        assert!(log.lines().next().is_none_or(|first| first.contains(" AUDIT ") && first.ends_with(&start)));
        assert!(
            !ended.stdout.contains("Start")
                && (case != "none" || ended.stderr.contains("Z INFO     : @INFO\n"))
        );
    }
}

#[test]
fn with_no_preset_a_file_is_classic_and_rotates_only_when_asked() {
    let program = child!(|| { (0..100).for_each(|n| info!("line {n}")) });
    fs::write(program.path("app.7.log"), "").unwrap();
    assert_eq!(program.run().stderr, program.read("app.log"));
    assert_eq!(names(&program.folder), ["app.7.log", "app.log"]);
    program.launch("").env("RLOG_MAX_BYTES", "1 KiB").env("RLOG_GENERATIONS", "2").run();
    assert_eq!(names(&program.folder), ["app.1.log", "app.log"]);
}

#[test]
fn a_preset_whose_file_cannot_be_opened_uses_stderr_and_keeps_trying() {
    let program = child!(|| {
        fs::write("logs", "in the way").unwrap();
        assert!(rlog::Logger::builder().config(Preset::Service).build().is_err());
        rlog::enable_default_for_service();
        info!("early");
        rlog::flush().unwrap();
        fs::remove_file("logs").unwrap();
        info!("late");
        wait_until("the file", || crate::child::read("logs/app.log").ends_with("late\n"));
    });
    let stderr = program.launch("").env("RLOG_LOG_FILE", "logs/app.log").run().stderr;
    let lines: Vec<_> = stderr.lines().collect();
    assert!(
        lines.len() == 2 && lines[0].starts_with("rlog: cannot open ") && lines[1].ends_with("early"),
        "{stderr}"
    );
}

#[test]
fn a_preset_can_be_had_without_installing_it() {
    let program = child!(|| {
        info!(logger: Preset::LogServer.logger(), "apart");
    });
    assert_eq!(program.run().stderr, "");
    assert!(program.read("app.log").ends_with("apart\n"));
}

#[cfg(feature = "json-config")]
#[test]
fn log_config_gives_time_named_files_that_open_with_the_settings() {
    let program = child!(|| {
        let config = |priority| {
            format!(
                r#"{{"RootDir": "logs", "numfiles": "50", "FileNumBytes": 2000, "Priority": "{priority}", "SuppressedFiles": "a,b",}}"#
            )
        };
        fs::write("log.config", config("WARNING")).unwrap();
        rlog::enable_from_log_config();
        info!("hidden");
        fs::write(format!("{}.log.config", exe()), config("DEBUG")).unwrap();
        wait_until("the reload", rlog::is_debug_enabled);
        log_numbered(&rlog::default_logger(), 0, 0..100);
        rlog::default_logger().reconfigure(|config| config.generations(40)).unwrap();
    });
    let ended = program.launch("").without_file().env("RLOG_CONF_CHECK_INTERVAL", "0.01").run();
    assert_eq!(ended.stdout + &ended.stderr, "");
    let files: Vec<_> =
        names(program.path("logs")).iter().map(|name| program.read(&format!("logs/{name}"))).collect();
    assert!(
        files.len() > 3
            && names(program.path("logs")).iter().all(|name| name.starts_with(&format!("{}_2", exe())))
    );
    assert!(
        files.iter().all(
            |file| file.len() <= 2000 && file.lines().next().unwrap().contains(r#""FileNumBytes": 2000"#)
        )
    );
    let all = files.concat();
    assert_complete(&all, 1, 100);
    assert!(
        files[0].contains(r#""Priority": "DEBUG", "SuppressedFiles": "a,b"}"#)
            && all.contains(r#""NumFiles": 40"#)
    );
    assert!(
        all.contains("Z [INFO] -evidence.rs, line ") && all.contains("- <0:5>\n") && !all.contains("hidden")
    );
}

#[cfg(unix)]
#[test]
fn the_service_preset_fits_a_container_with_settings_alone() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        rlog::warn!("once");
    });
    let launch = program.launch("").env("RLOG_LOG_FILE", "/dev/stdout").env("RLOG_LOG_STREAM", "none");
    let stdout = launch.env("RLOG_FORMATTER", "json").run().stdout;
    let lines: Vec<serde_json::Value> =
        stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.len() == 2 && lines[1]["msg"] == "once" && names(&program.folder).is_empty(), "{stdout}");
}
