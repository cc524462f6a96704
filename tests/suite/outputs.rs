//! Named outputs, and sinks of the program's beside them.

use std::io::Read;
use std::net::TcpListener;
#[cfg(unix)]
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{fs, thread};

use rlog::sinks::MemorySink;
use rlog::{
    Config, Format, Level, Logger, Preset, Stream, debug, default_logger, error, info, log_enabled, trace,
};

#[cfg(unix)]
use crate::child::shell;
use crate::child::{case, read, wait_until};
use crate::evidence::*;

fn conf(text: impl AsRef<[u8]>) {
    fs::write("app.conf", text).unwrap();
}

fn explained(name: &str) -> String {
    default_logger().config().explain().iter().find(|setting| setting.name == name).unwrap().to_string()
}

#[test]
fn each_output_has_its_own_rules_format_and_rotation() {
    let program = child!(|| {
        conf(
            "RLOG_TRACE_LEVEL = 1\nRLOG_FILE_FORMATTER = {message}\nRLOG_CONSOLE_FORMATTER = >{message}\nRLOG_GENERATIONS = 2\n\
             RLOG_OUTPUT_SAME_TO = same.log\n\
             RLOG_OUTPUT_DB_TO = db.log\nRLOG_OUTPUT_DB_LEVEL = NONE,db=DEBUG\nRLOG_OUTPUT_DB_MAX_BYTES = 4\n\
             RLOG_OUTPUT_DEEP_TO = stderr\nRLOG_OUTPUT_DEEP_LEVEL = NONE\nRLOG_OUTPUT_DEEP_TRACE_LEVEL = 2\n",
        );
        let errors =
            Config::new().file("errors.log").level(Level::Error).format(Format::Json).show_time(false);
        let config = Config::from(Preset::Service).output("errors", errors).unwrap().label("shop");
        rlog::set_default(Logger::builder().config(config).build().unwrap());
        let db = default_logger().child("db");
        (1..=3).for_each(|depth| trace!(depth: depth, "t{depth}"));
        (1..=3).for_each(|n| debug!(logger: db, "d{n}"));
        assert!(!log_enabled!(Level::Debug));
        info!("i");
        error!("e");
    }).with_conf();
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let launch =
        program.launch("").env("RLOG_OUTPUT_net_TO", format!("tcp://{}", collector.local_addr().unwrap()));
    let running = launch.env("RLOG_OUTPUT_NET_FORMATTER", "{level:6}{message}").start();
    let mut shipped = String::new();
    collector.accept().unwrap().0.read_to_string(&mut shipped).unwrap();
    let ended = running.succeed();
    assert_eq!(shipped, "TRACE t1\nINFO  i\nERROR e\n");
    assert_eq!((&*ended.stdout, &*ended.stderr), (">e\n", ">t1\n>t2\n"));
    assert!(
        program.read("app.log").starts_with("Start ") && program.read("app.log").ends_with("\nt1\ni\ne\n")
    );
    assert_eq!(program.read("same.log"), "t1\ni\ne\n");
    assert_eq!(program.read("errors.log"), "{\"level\":\"ERROR\",\"logger\":\"shop\",\"msg\":\"e\"}\n");
    assert_eq!(["db.log", "db.1.log", "db.2.log"].map(|name| program.read(name)), ["d3\n", "d2\n", ""]);
}

#[test]
fn a_file_is_in_the_format_full_whatever_the_preset() {
    let program = child!(|| {
        if case() == "log.config" {
            rlog::enable_from_log_config();
        }
        info!("hello");
    });
    for case in ["none", "log.config"] {
        program.launch(case).env("RLOG_OUTPUT_B_TO", format!("{case}.b")).run();
        assert!(program.read(&format!("{case}.b"))[27..].starts_with("INFO  outputs.rs:"));
    }
}

#[test]
fn outputs_come_go_and_change_under_load_with_each_record_where_the_rules_say() {
    const STEADY: &str = "RLOG_OUTPUT_ERRORS_TO = errors.log\nRLOG_OUTPUT_ERRORS_LEVEL = ERROR\nRLOG_FORMATTER = {level} {message}\n";
    const ROUNDS: u64 = 60;
    let program = child!(|| {
        conf(STEADY);
        rlog::enable_default_for_log_server();
        let (done, logged) = (AtomicBool::new(false), [0, 0].map(AtomicU64::new));
        let mut spans = String::new();
        thread::scope(|scope| {
            for (source, logged) in logged.iter().enumerate() {
                let (done, db) = (&done, default_logger().child("db"));
                scope.spawn(move || {
                    for n in (0..).take_while(|_| !done.load(SeqCst)) {
                        debug!(logger: db, "<{}:{n}>", source + 10);
                        debug!("<99:{n}>");
                        rlog::log!(if n % 10 == 0 { Level::Error } else { Level::Info }, "<{source}:{n}>");
                        logged.store(n + 1, SeqCst);
                        if n % 50 == 0 {
                            thread::sleep(std::time::Duration::from_micros(200));
                        }
                    }
                });
            }
            let now = || logged[0].load(SeqCst);
            let run_on = || {
                let until = now() + 200;
                wait_until("records", || now() > until);
            };
            for round in 0..ROUNDS {
                let output =
                    format!("RLOG_OUTPUT_DB_TO = db{round}.log\nRLOG_OUTPUT_DB_LEVEL = NONE,db=DEBUG\n");
                let apply = |text: &[&str]| (now(), conf(text.concat()), rlog::update_env(), now() + 1);
                let (not_before, .., from) = apply(&[STEADY, &output]);
                run_on();
                apply(&[
                    STEADY,
                    &output,
                    "RLOG_OUTPUT_DB_FORMATTER = json\nRLOG_OUTPUT_ERRORS_MAX_BYTES = 1GB\n",
                ]);
                run_on();
                let (until, .., not_after) = apply(&[STEADY]);
                spans += &format!("{not_before} {from} {until} {not_after}\n");
            }
            done.store(true, SeqCst);
        });
        rlog::close().unwrap();
        assert_eq!(rlog::stats().dropped, 0);
        let (main, errors) = (numbers(&read("app.log")), numbers(&read("errors.log")));
        assert!(main.keys().eq(&[0, 1]) && errors.keys().eq(&[0, 1]));
        for (source, logged) in (0..).zip(logged.map(AtomicU64::into_inner)) {
            assert!(main[&source].iter().copied().eq(0..logged));
            assert!(errors[&source].iter().copied().eq((0..logged).step_by(10)));
        }
        for (round, span) in spans.lines().enumerate() {
            let [not_before, from, until, not_after] =
                span.split(' ').map(|n| n.parse().unwrap()).collect::<Vec<u64>>()[..]
            else {
                panic!()
            };
            let db = numbers(&read(format!("db{round}.log")));
            assert!(db.keys().all(|source| [10, 11].contains(source)));
            assert!(db.values().all(|found| found.windows(2).all(|pair| pair[1] == pair[0] + 1)));
            let (first, last) = (db[&10][0], db[&10][db[&10].len() - 1]);
            assert!(
                (not_before..=from).contains(&first) && (until - 1..=not_after).contains(&last),
                "{first} {last}: {span}"
            );
        }
    })
    .with_conf();
    program.run();
}

#[cfg(unix)]
#[test]
fn a_stuck_output_does_not_hold_up_another() {
    child!(|| {
        shell("mkfifo stuck");
        let unread = fs::File::options().read(true).write(true).open("stuck").unwrap();
        conf("RLOG_OUTPUT_A_TO = stuck\nRLOG_OUTPUT_B_TO = b.log\n");
        rlog::enable_default_for_log_server();
        // Several times what the pipe holds.
        log_numbered(&default_logger(), 0, 0..10_000);
        wait_until("the others", || ["app.log", "b.log"].map(|name| count(&read(name))) == [10_000; 2]);
        let lines = std::io::BufRead::lines(std::io::BufReader::new(unread)).take(10_000);
        assert_complete(&lines.map(|line| line.unwrap() + "\n").collect::<String>(), 1, 10_000);
    })
    .with_conf()
    .run();
}

#[test]
fn a_call_that_no_output_wants_is_not_formatted() {
    child!(|| {
        conf("RLOG_LOG_LEVEL = DEBUG\nRLOG_OUTPUT_DB_TO = db.log\nRLOG_OUTPUT_DB_LEVEL = ERROR,db=DEBUG\n");
        rlog::Preset::Console.enable();
        assert!(log_enabled!(target: "db", Level::Debug) && log_enabled!(Level::Warn));
        let mut formatted = 0;
        info!("{}", (formatted += 1, formatted).1);
        assert_eq!(formatted, 0);
    })
    .with_conf()
    .launch("")
    .without_file()
    .env("RLOG_CONSOLE_LEVEL", "WARN")
    .run();
}

#[cfg(unix)]
#[test]
fn a_faulty_output_is_told_by_name_once_and_the_rest_go_on() {
    let program = child!(|| {
        fs::create_dir("logs").and_then(|()| symlink("logs", "link")).unwrap();
        let many: String = (0..32).map(|n| format!("RLOG_OUTPUT_N{n}_TO = n{n}.log\n")).collect();
        conf(format!(
            "RLOG_OUTPUT_Z_TO = logs/z.log\nRLOG_OUTPUT_TWIN_TO = link/../link/z.log\nRLOG_OUTPUT_MAIN_TO = ./app.log\n\
             RLOG_OUTPUT_LOST_LEVEL = WARN\nRLOG_OUTPUT_MY_ERRORS_TO = e.log\nRLOG_OUTPUT_TYPO_TO = localhost:514\n\
             RLOG_OUTPUT_Z_MAX_BYTES = big\nRLOG_OUTPUT_OFF_TO = no\nRLOG_OUTPUT_TTY_TO = console\n{many}"
        ));
        rlog::enable_default_for_log_server();
        rlog::update_env();
        info!("hello");
        assert!(
            explained("RLOG_OUTPUT_LOST_LEVEL").ends_with("has no effect: RLOG_OUTPUT_LOST_TO is not set")
        );
    }).with_conf();
    let told = program.run().stderr;
    let expected = [
        "RLOG_OUTPUT_MY_ERRORS_TO: write RLOG_OUTPUT_, a name of letters and digits",
        "RLOG_OUTPUT_TYPO_TO=\"localhost:514\": use tcp://",
        "RLOG_OUTPUT_Z_MAX_BYTES=\"big\"",
        "RLOG_OUTPUT_TTY_TO=\"console\": use stdout",
        "the output LOST is left out: RLOG_OUTPUT_LOST_TO is not set",
        "the output TWIN is left out: the output Z writes to the same file",
        "the output MAIN is left out: its path is that of the main file",
        "the output N31 is left out: a logger has at most 32 outputs",
    ];
    assert!(
        told.lines().count() == expected.len()
            && told.lines().zip(expected).all(|(line, part)| line.contains(part)),
        "{told}"
    );
    let hellos = ["app.log", "logs/z.log", "n30.log", "n31.log"]
        .map(|name| program.read(name).matches("hello").count());
    assert_eq!(hellos, [1, 1, 1, 0]);
}

#[cfg(unix)]
#[test]
fn an_output_changes_nothing_for_the_main_file() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        for (level, name) in [(Level::Warn, "noisy"), (Level::Debug, "db")] {
            default_logger().log(&rlog::Record::now(level, "forwarded").with_logger(name));
        }
        rlog::flush().and_then(|()| rlog::close()).unwrap();
    });
    // Nothing listens there.
    let collector = format!("unix://{}", program.path("socket").display());
    let launch = program.launch("").env("RLOG_LOG_LEVEL", "INFO,noisy=ERROR,db=DEBUG");
    launch.env("RLOG_OUTPUT_A_TO", collector).env("RLOG_OUTPUT_A_LEVEL", "DEBUG").run();
    assert!(
        program.read("app.log").ends_with("[noisy] forwarded\n")
            && program.read("app.log").lines().count() == 2
    );
}

#[test]
fn an_output_that_cannot_open_its_new_file_leaves_the_old_one_to_its_new_owner() {
    let program = child!(|| {
        conf("RLOG_OUTPUT_A_TO = p.log\n");
        rlog::enable_default_for_log_server();
        conf("RLOG_OUTPUT_A_TO = app.conf/a.log\nRLOG_OUTPUT_B_TO = p.log\n");
        rlog::update_env();
        info!("<0:0>");
    })
    .with_conf();
    assert_eq!((count(&program.run().stderr), count(&program.read("p.log"))), (1, 1));
}

#[cfg(unix)]
#[test]
fn calls_refuse_what_an_output_cannot_have() {
    let file = || Config::new().file("a.log");
    let refused = [
        ("a_b", file()),
        ("", file()),
        ("a", file().stream(Stream::Stdout)),
        ("a", file().generations(0)),
        ("a", file().flight_recorder(1)),
    ];
    for (name, output) in refused {
        assert!(Config::new().output(name, output).is_err());
    }
    let unopenable = Config::new().output("a", Config::new().file("/dev/null/a.log")).unwrap();
    assert!(Logger::builder().config(unopenable).build().is_err());
}

#[test]
fn a_sink_of_the_programs_stands_beside_the_configured_ones_through_changes() {
    child!(|| {
        let config = Config::from(Preset::LogServer).default_level_rules("WARN,db=INFO").unwrap();
        rlog::set_default(Logger::builder().config(config).build().unwrap());
        let (memory, log) = (MemorySink::new(), |n| (debug!("<0:{n}>"), info!("<1:{n}>"), error!("<2:{n}>")));
        default_logger().add_sink(memory.clone());
        log(0);
        conf("RUST_LOG = info\nRLOG_OUTPUT_ALL_TO = all.log\nRLOG_OUTPUT_ALL_LEVEL = DEBUG\n");
        rlog::update_env();
        log(1);
        rlog::flush().unwrap();
        assert_eq!(memory.messages(), ["<2:0>", "<1:1>", "<2:1>"]);
        assert_eq!([read("app.log"), read("all.log")].map(|text| count(&text)), [3, 3]);

        let only = MemorySink::new();
        default_logger().set_sink(only.clone());
        log(2);
        assert_eq!((only.messages().len(), memory.messages().len(), count(&read("all.log"))), (2, 3, 3));
    })
    .with_conf()
    .run();
}

#[test]
fn explain_says_why_a_setting_has_no_effect() {
    let program = child!(|| {
        conf(
            "RUST_LOG = debug\nRLOG_LOG_LEVEL = WARN\nRLOG_CONSOLE_LEVEL = WARN\nRLOG_MAX_BYTES = 1MB\nRLOG_FORMATTER = json\n\
             RLOG_FILE_FORMATTER = full\nRLOG_OUTPUT_A_TO = stderr\nRLOG_OUTPUT_A_FORMATTER = pretty\nRLOG_OUTPUT_A_ROTATE = daily\n",
        );
        rlog::enable_default_for_log_server();
        let ignored = || {
            let settings = default_logger().config().explain().into_iter();
            settings
                .filter(|setting| setting.ignored.is_some())
                .map(|setting| setting.name.replace("RLOG_", ""))
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(ignored(), "RUST_LOG CONSOLE_LEVEL FORMATTER OUTPUT_A_ROTATE");
        assert!(explained("RUST_LOG").ends_with("app.conf:1) has no effect: RLOG_LOG_LEVEL is set"));
        rlog::set_output(std::io::sink());
        assert!(explained("RLOG_LOG_FILE").ends_with("a writer in the place of the stream and the file"));
        default_logger().set_sink(MemorySink::new());
        let all = "RUST_LOG CONSOLE_LEVEL FORMATTER LOG_FILE MAX_BYTES FILE_FORMATTER OUTPUT_A_TO OUTPUT_A_FORMATTER OUTPUT_A_ROTATE";
        assert_eq!(ignored(), all);
        assert!(explained("RLOG_MAX_BYTES").contains("a sink of its own"));
    }).with_conf();
    assert!(program.run().stderr.starts_with("rlog: the output A is left out: the program has put a sink"));
}

#[test]
fn the_settings_read_the_same_however_they_are_saved() {
    const LINES: [(&str, &str); 9] = [
        ("RLOG_OUTPUT_ERRORS_TO", "my logs/erreurs é.log"),
        ("RLOG_OUTPUT_ERRORS_LEVEL", "ERROR"),
        ("RLOG_OUTPUT_ERRORS_FORMATTER", "logfmt"),
        ("RLOG_FILE_FORMATTER", "json"),
        ("RLOG_CONSOLE_FORMATTER", "pretty"),
        ("RLOG_FIELDS", "service=café,env=prod"),
        ("RLOG_RATE_LIMIT", "1/h"),
        ("RLOG_FLIGHT_RECORDER", "5"),
        ("RLOG_REDACT", "password,*token"),
    ];
    let program = child!(|| {
        rlog::Preset::Console.enable();
        debug!("clue");
        (0..2).for_each(|_| error!(api_token = 7; "failed"));
    });
    let text = |line: fn(&str, &str) -> String| LINES.map(|(name, value)| line(name, value)).concat();
    let windows = text(|name, value| format!("{name}={value}\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{windows}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let saves = [
        format!("\u{feff}{}", windows.trim_end()).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        windows.replace('\n', "").into_bytes(),
        text(|name, value| format!("\texport {} = \"{value}\" ; why \n", name.to_lowercase())).into_bytes(),
        text(|name, value| format!("{name}\u{a0}=\t\u{201c}{value}\u{201d}\u{a0}\n\n")).into_bytes(),
        text(|name, value| format!("!{name} = {value}  # why\n")).into_bytes(),
        Vec::new(),
    ];
    for save in saves {
        let program = program.fresh();
        fs::write(program.path("app.conf"), &save).unwrap();
        // With no file, they come as `docker --env-file` passes on one from Windows.
        let variables = LINES.iter().filter(|_| save.is_empty());
        let launch = variables
            .fold(program.launch(""), |launch, (name, value)| launch.env(name, format!("\"{value}\"\r")));
        let ended = launch.env("RLOG_LOG_NOTIME", "yes").run();
        let (fields, held) = ("service=café env=prod api_token=[redacted]", "rlog held back 1 records");
        assert_eq!(ended.stderr, "", "{}", String::from_utf8_lossy(&save));
        assert_eq!(
            ended.stdout,
            format!(
                "ERROR suite::outputs: failed {fields}\nERROR suite::outputs: {held} service=café env=prod suppressed=1\n"
            )
        );
        assert!(program.read(LINES[0].1).starts_with(&format!("level=ERROR {fields} msg=\"failed\"\n")));
        assert!(program.read("app.log").contains(r#"{"level":"DEBUG","msg":"clue""#));
    }
}
