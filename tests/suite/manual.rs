//! The snippets of `docs/integrations.md` as they are printed, against the real programs. Each test
//! has a network and mounts of its own.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use rlog::sinks::ShipSink;
use rlog::{Fields, Level, Logger, Record, default_logger, info};
use serde_json::Value as Json;

use crate::child::{Guarded, case, may_go_apart, read, shell, system_program, wait_for, wait_until};
use crate::evidence::*;

/// The block, or the code in a sentence, that holds `mark`.
pub fn snippet(mark: &str) -> &'static str {
    let pieces = include_str!("../../docs/integrations.md").split("```").enumerate();
    let mut code = pieces.flat_map(|(index, piece)| match index % 2 {
        1 => vec![piece.split_once('\n').unwrap().1],
        _ => piece.split('`').skip(1).step_by(2).collect(),
    });
    code.find(|code| code.contains(mark)).unwrap()
}

/// The `NAME=value` words of `text`.
fn variables(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_whitespace().filter_map(|word| word[word.find("RLOG_")?..].split_once('='))
}

fn enable_service_with(text: &str) {
    variables(text).for_each(|(name, value)| unsafe { std::env::set_var(name, value) });
    rlog::enable_default_for_service();
}

/// An rsyslog with its default limits, which stores what `conf` brings in the file `name`.
fn rsyslog(name: &str, conf: &str) -> Guarded {
    let path = std::path::absolute(name).unwrap().display().to_string();
    fs::create_dir_all(format!("{path}.work")).unwrap();
    let store = format!(
        r#"template(name="t" type="string" string="%timereported:::date-rfc3339% %hostname% %msg%\n")
        action(type="omfile" file="{path}" template="t")"#
    );
    fs::write(format!("{path}.conf"), format!("global(workDirectory=\"{path}.work\")\n{conf}\n{store}"))
        .unwrap();
    let arguments = ["-nf", &format!("{path}.conf"), "-i", &format!("{path}.pid")];
    Guarded(Command::new("rsyslogd").args(arguments).stderr(Stdio::null()).spawn().unwrap())
}

fn wait_for_port(port: u16) {
    wait_until("rsyslog", || TcpStream::connect(("127.0.0.1", port)).is_ok());
}

fn can_run(program: &str) -> bool {
    system_program(program).is_some() && may_go_apart()
}

#[test]
fn the_container_recipe_shares_stdout_with_the_program() {
    let program = child!(|| {
        enable_service_with(snippet("ENV "));
        for number in 0..100 {
            log_numbered(&default_logger(), 0, number..number + 1);
            rlog::flush().unwrap();
            std::io::Write::write_all(&mut std::io::stdout(), format!("\"<1:{number}>\"\n").as_bytes())
                .unwrap();
        }
    });
    let stdout = program.run().stdout;
    assert_complete(&stdout, 2, 100);
    assert!(stdout.lines().all(|line| serde_json::from_str::<Json>(line).is_ok()));
}

#[test]
fn the_logrotate_recipe_loses_nothing() {
    let program = child!(|| {
        shell("mount -t tmpfs -o mode=755 none /var/log");
        enable_service_with("RLOG_LOG_FILE=/var/log/shop/shop.log");
        fs::write("conf", snippet("delaycompress")).unwrap();
        for round in 0..3 {
            log_numbered(&default_logger(), 0, round * 1000..(round + 1) * 1000);
            shell("chmod 600 conf; logrotate -fs state conf");
            rlog::flush().unwrap();
        }
        assert_complete(
            &shell("cd /var/log/shop; zcat shop.log.3.gz shop.log.2.gz; cat shop.log.1 shop.log"),
            1,
            3000,
        );
    });
    if can_run("logrotate") {
        program.launch_apart("").run();
    }
}

#[test]
fn no_record_passes_the_limit_of_rsyslog() {
    let program = child!(|| {
        shell("mkdir dev; touch dev/null; mount --bind /dev/null dev/null; mount --rbind dev /dev");
        let (conf, setting) = match case().as_str() {
            "local" => (r#"module(load="imuxsock")"#.into(), snippet("RLOG_SHIP_TO=syslog")),
            "tcp" => (snippet("imtcp").into(), snippet("RLOG_SHIP_TO=syslog+tcp")),
            _ => (snippet("maxMessageSize").to_owned() + "\n" + snippet("imtcp"), snippet("?max_bytes")),
        };
        let _daemon = rsyslog("out", &conf);
        if case() == "local" {
            wait_until("rsyslog", || Path::new("/dev/log").exists());
        } else {
            wait_for_port(5514);
        }
        enable_service_with(setting);
        info!("long {}", "é 40 <0>1 - other app - - - forged message ".repeat(6000));
        log_numbered(&default_logger(), 0, 0..1000);
        rlog::close().unwrap();
        wait_until("the last record", || read("out").contains("<0:999>"));
        let stored = read("out");
        assert_complete(&stored, 1, 1000);
        let long: Vec<_> = stored.lines().filter(|line| line.contains("forged")).collect();
        let limit = if case() == "raised" { 65_536 } else { 8096 };
        assert!(long.len() == 1 && long[0].ends_with(" [truncated]") && long[0].len() > limit - 200);
    });
    for case in ["local", "tcp", "raised"].into_iter().filter(|_| can_run("rsyslogd")) {
        assert_eq!(program.fresh().launch_apart(case).run().stderr, "");
    }
    for bad in [
        "syslog?max_bytes=479",
        "syslog?max_bytes=8k",
        "syslog+udp://h:1?size=9000",
        "tcp://h:1?max_bytes=9000",
    ] {
        assert!(bad.parse::<rlog::sinks::Address>().is_err(), "{bad}");
    }
}

#[test]
fn the_forwarding_recipe_keeps_the_whole_time() {
    let program = child!(|| {
        fs::write("hosts", "127.0.0.1 logs.example\n").unwrap();
        shell("mount --bind hosts /etc/hosts");
        let _central = rsyslog("central", r#"module(load="imtcp") input(type="imtcp" port="514")"#);
        let _local = rsyslog("local", &[snippet("imtcp"), snippet("type=\"omfwd\"")].concat());
        [514, 5514].into_iter().for_each(wait_for_port);
        enable_service_with(snippet("RLOG_SHIP_TO=syslog+tcp"));
        let time = SystemTime::UNIX_EPOCH + Duration::from_micros(1_000_000_000_123_456);
        default_logger().log(&Record::new(time, Level::Info, "onward"));
        let line = wait_for("the record", || {
            read("central").lines().find(|line| line.ends_with("onward")).map(String::from)
        });
        assert!(line.starts_with("2001-09-09T07:31:40.123456+05:45 "), "{line}");
    });
    if can_run("rsyslogd") {
        program.launch_apart("").env("TZ", "Asia/Kathmandu").run();
    }
}

#[test]
fn the_units_settings_reach_the_journal_with_times_and_safe_fields() {
    let program = child!(|| {
        fs::write("shop.service", snippet("[Service]")).unwrap();
        shell(
            "for folder in /run /var/log /etc /usr/local; do mount -t tmpfs none $folder; done
            mkdir -p /etc/systemd /run/systemd/journal /usr/local/bin
            echo 0123456789abcdef0123456789abcdef > /etc/machine-id
            printf '[Journal]\\nReadKMsg=no\\nAudit=\\nStorage=volatile\\nForwardToWall=no\\n' > /etc/systemd/journald.conf
            cp /bin/true /usr/local/bin/shop
            systemd-analyze verify ./shop.service",
        );
        let _daemon = Guarded(Command::new(case()).stderr(Stdio::null()).spawn().unwrap());
        wait_until("journald", || Path::new("/run/systemd/journal/socket").exists());
        enable_service_with(snippet("[Service]"));
        info!("in both");
        let shop = Logger::new(ShipSink::new("journald".parse().unwrap()).app_name("shop"));
        let time = SystemTime::UNIX_EPOCH + Duration::from_micros(1_000_000_000_123_456);
        let taken = [
            "message_id",
            "errno",
            "object_pid",
            "unit",
            "syslog_pid",
            "coredump_unit",
            "object_systemd_unit",
        ];
        let keys = taken.into_iter().map(String::from).chain((0..1100).map(|number| format!("n{number}")));
        let fields = keys.fold(Fields::new().with("object_key", 1), |fields, key| fields.with(&key, 1));
        shop.log(&Record::new(time, Level::Info, "late").with_fields(&fields));
        let entry: Json = wait_for("the entry", || serde_json::from_str(&shell(snippet("journalctl"))).ok());
        assert_eq!(entry["SYSLOG_TIMESTAMP"], "2001-09-09T01:46:40.123456Z");
        for name in taken.map(str::to_uppercase) {
            assert!(entry[&name].is_null() && entry[format!("FIELD_{name}")] == "1", "{name}");
        }
        assert!(entry["OBJECT_KEY"] == "1" && entry["N900"] == "1" && entry["FIELDS"] == "[truncated]");
        wait_until("both", || {
            shell("journalctl").contains("in both") && read("/var/log/shop/shop.log").contains("in both")
        });
        assert!(names("/var/log/shop")[0].ends_with(".spool"));
    });
    if let Some(journald) = system_program("systemd-journald").filter(|_| may_go_apart()) {
        assert_eq!(program.launch_apart(journald.to_str().unwrap()).run().stdout, "");
    }
}
