//! Programs that change their root or their rights, and files that are descriptors.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, chroot, symlink};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use rlog::sinks::FileSink;
use rlog::{Config, Level, Logger, default_logger, info};

use crate::child::{case, is_root, read, shell, system_program, wait_until};
use crate::evidence::*;

const NOBODY: u32 = 65534;

#[test]
fn a_jailed_daemon_keeps_its_file_its_settings_and_its_zone() {
    let program = child!(|| {
        let outside = File::open("app.log").unwrap();
        rlog::enable_default_for_service();
        log_numbered(&default_logger(), 0, 0..100);
        fs::create_dir("jail").unwrap();
        chroot("jail").unwrap();
        std::env::set_current_dir("/").unwrap();
        if case() == "nobody" {
            assert_eq!(unsafe { libc::setuid(NOBODY) }, 0);
        }
        rlog::update_env();
        log_numbered(&default_logger(), 0, 100..200);
        assert!(default_logger().reopen().is_err());
        default_logger().reconfigure(|config| config.max_bytes(500)).unwrap();
        // Past the time for which a zone is cached.
        std::thread::sleep(Duration::from_millis(1100));
        log_numbered(&default_logger(), 0, 200..300);
        rlog::debug!("the conf file still counts");
        rlog::close().unwrap();
        assert!(rlog::stats().dropped == 0 && outside.metadata().unwrap().len() > 500);
    });
    for user in ["root", "nobody"].into_iter().filter(|_| is_root()) {
        let program = program.fresh();
        fs::write(program.path("app.log"), "").unwrap();
        fs::write(program.path("app.conf"), "RLOG_LOG_LEVEL = DEBUG\nRLOG_TIME_FORMAT = -0700\n").unwrap();
        let stderr = program.launch(user).env("TZ", "Asia/Kathmandu").run().stderr;
        let text = program.read("app.log");
        assert_complete(&text, 1, 300);
        assert!(text.ends_with("still counts\n") && text.lines().all(|line| line.starts_with("+0545 ")));
        assert!(names(program.path("jail")).is_empty() && count(&stderr) == 0, "{stderr}");
        assert!(
            stderr.contains("the open file is kept") && stderr.contains("the last settings stay"),
            "{stderr}"
        );
    }
}

#[test]
fn a_file_that_cannot_be_replaced_is_kept_and_that_is_said_once() {
    let program = child!(|| {
        let log = Logger::new(bare_file("logs").open().unwrap());
        log_numbered(&log, 0, 0..10);
        fs::rename("logs", "moved").unwrap();
        fs::write("logs", "in the way").unwrap();
        log_numbered(&log, 0, 10..20);
        fs::remove_file("logs").unwrap();
        log_numbered(&log, 1, 0..10);
        log.close().unwrap();
    });
    assert_eq!(program.run().stderr.matches("the open file is kept").count(), 1);
    assert_complete(&program.read("moved/app.log"), 1, 20);
    assert_complete(&program.read("logs/app.log"), 1, 10);
}

#[test]
fn the_file_tells_how_many_records_went_to_the_fallback() {
    let program = child!(|| {
        fs::write("logs", "in the way").unwrap();
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..7);
        rlog::flush().unwrap();
        fs::remove_file("logs").unwrap();
        info!("back");
    });
    assert_complete(&program.launch("").env("RLOG_LOG_FILE", "logs/app.log").run().stderr, 1, 7);
    let text = program.read("logs/app.log");
    assert!(text.lines().next().unwrap().ends_with("diverted=7") && text.ends_with("back\n"), "{text}");
}

#[test]
fn each_name_of_a_descriptor_writes_to_that_descriptor() {
    let program = child!(|| {
        assert_eq!(unsafe { libc::dup2(1, 7) }, 7);
        symlink("/dev/fd/1", "link").unwrap();
        let own = format!("/proc/{}/fd/1", std::process::id());
        let paths =
            ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", &own, "link", "/dev/fd/7", "/dev/../dev/stdout"];
        for (number, path) in (0..).step_by(2).zip(paths) {
            log_numbered(&Logger::new(FileSink::open(path).unwrap()), 0, number..number + 1);
            writeln!(io::stdout(), "<0:{}>", number + 1).unwrap();
        }
    });
    // A file as after `> out`, and a socket as under systemd.
    assert_complete(&program.run().stdout, 1, 14);
    let (ours, theirs) = UnixStream::pair().unwrap();
    program.fresh().launch("").stdout(OwnedFd::from(theirs)).run();
    assert_complete(&io::read_to_string(ours).unwrap(), 1, 14);
}

#[test]
fn a_descriptor_that_appends_or_is_closed_later_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut file = File::create(folder.path().join("out")).unwrap();
    let log = Logger::new(FileSink::open(format!("/dev/fd/{}", file.as_raw_fd())).unwrap());
    writeln!(file, "<0:0>").unwrap();
    drop(file);
    log_numbered(&log, 0, 1..3);
    assert_complete(&read(folder.path().join("out")), 1, 3);
}

#[test]
fn a_privileged_program_takes_no_setting_from_its_caller_unless_it_asks() {
    let program = child!(|| {
        if case() == "trusting" {
            rlog::trust_environment();
        }
        assert_eq!(Config::from_path_env("RLOG_CONF_FILE").is_ok(), case() == "trusting");
        let priority =
            Config::from(rlog::Preset::LogConfig).file(std::path::absolute("timed/app.log").unwrap());
        let level = Logger::builder().config(priority).build().unwrap().level();
        assert_eq!(level == Some(Level::Info), case() != "trusting");
        rlog::update_env();
        info!("the caller's text");
    });
    let (Some(setpriv), Some(setcap), true) =
        (system_program("setpriv"), system_program("setcap"), is_root())
    else {
        return;
    };
    for (how, case) in [("set-uid", ""), ("set-gid", ""), ("capability", ""), ("set-uid", "trusting")] {
        let program = program.fresh();
        fs::set_permissions(&program.folder, fs::Permissions::from_mode(0o777)).unwrap();
        fs::write(program.path("app.conf"), r#"{"Priority": "DEBUG"}"#).unwrap();
        fs::write(program.path("log.config"), r#"{"Priority": "DEBUG"}"#).unwrap();
        fs::write(program.path("app.log"), "private\n").unwrap();
        let (mut command, mut exe) = (Command::new(&setpriv), std::env::current_exe().unwrap());
        match how {
            "set-uid" => command.arg(format!("--ruid={NOBODY}")),
            "set-gid" => command.args([&format!("--rgid={NOBODY}"), "--clear-groups"]),
            _ => {
                let copy = program.path("copy");
                let (from, to) = (exe.display(), copy.display());
                shell(&format!("cp '{from}' '{to}'; {} cap_dac_override=ep '{to}'", setcap.display()));
                exe = copy;
                command.arg(format!("--reuid={NOBODY}"))
            }
        };
        command.arg(exe);
        let stderr = program.launch_as(command, case).env("TZ", "Asia/Kathmandu").run().stderr;
        wait_until("the file", || program.read("app.log").contains("caller's text") == (case == "trusting"));
        assert_eq!(
            stderr.contains("it ignores RLOG_LOG_FILE, RLOG_CONF_FILE"),
            case.is_empty(),
            "{how}: {stderr}"
        );
        assert_eq!(stderr.contains("+05:45"), case == "trusting", "{how}: {stderr}");
    }
}

#[test]
fn a_privileged_program_opens_no_relative_path_unless_it_asks() {
    let program = child!(|| {
        if case() == "trusting" {
            rlog::trust_environment();
        }
        let opened = [FileSink::open("own.log").is_ok(), Config::from_file("own.conf").is_ok()];
        assert_eq!(opened, [case() == "trusting"; 2]);
        rlog::enable_default_for_service();
        info!("the caller's text");
    });
    let (Some(setpriv), true) = (system_program("setpriv"), is_root()) else { return };
    for case in ["", "trusting"] {
        let (program, exe) = (program.fresh(), std::env::current_exe().unwrap());
        fs::write(program.path("own.conf"), "RLOG_LOG_LEVEL = DEBUG").unwrap();
        fs::write(program.path("private"), "").unwrap();
        symlink("private", program.path(&format!("{}.log", exe.file_name().unwrap().display()))).unwrap();
        let mut command = Command::new(&setpriv);
        command.arg(format!("--ruid={NOBODY}")).arg(exe);
        let stderr = program.launch_as(command, case).without_file().run().stderr;
        assert_eq!(program.read("private").contains("caller's text"), case == "trusting");
        assert_eq!(stderr.contains("it opens no relative path"), case.is_empty(), "{stderr}");
        assert_eq!(names(&program.folder).len(), 3 + usize::from(case == "trusting"));
    }
}
