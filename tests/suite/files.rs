//! The file sink: rotation, retention, and what the world does to its files.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
#[cfg(unix)]
use std::os::unix::ffi::OsStrExt;
#[cfg(unix)]
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{io, ptr, thread};

use rlog::sinks::{BufferedSink, FileSink, LogSink, Naming, Period};
use rlog::{Level, Logger, Record, default_logger};
use tempfile::tempdir;

use crate::child::{case, read, wait_until};
#[cfg(unix)]
use crate::child::{may_mount, system_program};
use crate::evidence::*;

#[test]
fn rotation_matches_a_simple_model_for_any_sizes_batches_and_restarts() {
    for seed in 0..150 {
        let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let (limit, kept) = (random.usize(1..300), random.usize(1..6));
        let open = || bare_file(&folder).max_bytes(limit as u64).generations(kept as u32).open().unwrap();
        let (mut sink, mut model) = (open(), vec![String::new()]);
        for batch in 0..random.u32(1..15) {
            let messages: Vec<_> = (0..random.u32(1..8))
                .map(|n| format!("{batch}.{n}{}", "é".repeat(random.usize(0..60))))
                .collect();
            sink.log_batch(
                &messages.iter().map(|message| Record::now(Level::Info, message)).collect::<Vec<_>>(),
            )
            .unwrap();
            for line in messages.into_iter().map(|message| message + "\n") {
                match model.last_mut().unwrap() {
                    live if live.is_empty() || live.len() + line.len() <= limit => *live += &line,
                    _ => model.push(line),
                }
            }
            if random.u32(0..4) == 0 {
                sink = open();
            }
        }
        assert_eq!(generations(&folder), model[model.len().saturating_sub(kept)..], "seed {seed}");
        assert_eq!(names(&folder).len(), model.len().min(kept));
    }
}

#[test]
fn a_bad_path_or_a_zero_is_refused_by_name() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("file"), "").unwrap();
    for path in [folder.path().join("file").join("app.log"), folder.path().to_owned()] {
        let error = FileSink::open(&path).unwrap_err().to_string();
        assert!(error.contains(path.to_str().unwrap()) && error.contains("os error"), "{error}");
    }
    assert!(bare_file(&folder).max_bytes(0).open().unwrap_err().to_string().contains("max_bytes"));
    assert!(bare_file(&folder).generations(0).open().unwrap_err().to_string().contains("generations"));
    assert_eq!(names(&folder), ["file"]);
}

#[cfg(unix)]
fn limit_file_size(bytes: libc::rlim_t) {
    unsafe {
        libc::setrlimit(libc::RLIMIT_FSIZE, &libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY })
    };
}

fn outlast_a_full_disk(queued: bool, fill: impl Fn(), make_room: impl Fn()) {
    let errors = Arc::new(Mutex::new(Vec::new()));
    let told = errors.clone();
    rlog::set_error_handler(move |error| told.lock().unwrap().push(error.to_string()));
    fs::write("disk/app.1.log", "old\n").unwrap();
    let open = || bare_file("disk").open().unwrap();
    let log = if queued { Logger::new(BufferedSink::new(open())) } else { Logger::new(open()) };
    fill();
    log_numbered(&log, 0, 0..20_000);
    assert!(log.flush().unwrap_err().to_string().contains("app.log"));
    make_room();
    log_numbered(&log, 1, 0..100);
    let _ = log.close();

    let text = read("disk/app.log");
    assert_eq!((count(&text) + log.stats().dropped, announced(&text)), (20_100, log.stats().dropped));
    assert_eq!(numbers(&text)[&1].len(), 100);
    assert!(text.lines().all(|line| line.starts_with("rlog lost")
        || (line.starts_with('<') && line.ends_with('>') && line.len() < 10)));
    assert_eq!((read("disk/app.1.log").as_str(), errors.lock().unwrap().len()), ("old\n", 1));
}

#[cfg(unix)]
#[test]
fn a_file_size_limit_loses_counted_records_and_logging_resumes() {
    let program = child!(|| {
        fs::create_dir("disk").unwrap();
        outlast_a_full_disk(
            case() == "queued",
            || limit_file_size(10_005),
            || limit_file_size(libc::RLIM_INFINITY),
        );
    });
    for case in ["queued", "direct"] {
        program.fresh().launch(case).run();
    }
}

#[cfg(unix)]
#[test]
fn a_full_disk_loses_counted_records_and_logging_resumes() {
    let program = child!(|| {
        fs::create_dir("disk").unwrap();
        unsafe {
            assert_eq!(libc::unshare(libc::CLONE_NEWNS), 0);
            assert_eq!(
                libc::mount(
                    ptr::null(),
                    c"/".as_ptr(),
                    ptr::null(),
                    libc::MS_REC | libc::MS_PRIVATE,
                    ptr::null()
                ),
                0
            );
            assert_eq!(
                libc::mount(
                    c"none".as_ptr(),
                    c"disk".as_ptr(),
                    c"tmpfs".as_ptr(),
                    0,
                    c"size=256k".as_ptr().cast()
                ),
                0
            );
        }
        let no_room_for_a_spool =
            BufferedSink::builder().crash_safe(true).build(FileSink::open("disk/safe/app.log").unwrap());
        say(&no_room_for_a_spool, "in memory");
        drop(no_room_for_a_spool);
        assert!(names("disk/safe") == ["app.log"] && read("disk/safe/app.log").contains("in memory"));
        outlast_a_full_disk(
            true,
            || fs::write("disk/ballast", [0; 200 << 10]).unwrap(),
            || fs::remove_file("disk/ballast").unwrap(),
        );
    });
    if may_mount() {
        assert!(program.run().stderr.contains("crash-safe mode is off"));
    }
}

#[cfg(unix)]
#[test]
fn close_returns_the_error_of_a_disk_that_stays_full() {
    let log = Logger::new(BufferedSink::new(FileSink::open("/dev/full").unwrap()));
    log_numbered(&log, 0, 0..10);
    assert_eq!(
        [log.flush(), log.close()].map(|outcome| outcome.unwrap_err().kind()),
        [io::ErrorKind::StorageFull; 2]
    );
    assert_eq!(log.stats().dropped, 10);
}

#[test]
fn records_find_the_path_again_after_a_rename_a_replacement_or_a_deletion() {
    let folder = tempdir().unwrap();
    let (logs, live) = (folder.path().join("logs"), folder.path().join("logs/app.log"));
    let log = Logger::new(bare_file(&logs).open().unwrap());
    let upsets: [&dyn Fn() -> io::Result<()>; 5] = [
        &|| fs::remove_file(&live),
        &|| fs::rename(&live, logs.join("moved")),
        &|| fs::write(logs.join("new"), "").and_then(|()| fs::rename(logs.join("new"), &live)),
        &|| fs::rename(&logs, folder.path().join("elsewhere")),
        &|| fs::remove_dir_all(&logs),
    ];
    // Windows lets nobody replace an open file, or move its folder.
    for (number, upset) in (0..).zip(upsets).take(if cfg!(windows) { 2 } else { 5 }) {
        upset().unwrap();
        log_numbered(&log, 0, number..number + 1);
        assert_eq!(read(&live), format!("<0:{number}>\n"));
    }
    fs::remove_file(&live).unwrap();
    log.reopen().unwrap();
    assert!(live.exists());
}

#[cfg(unix)]
#[test]
fn logrotate_may_create_or_copytruncate() {
    let Some(logrotate) = system_program("logrotate") else { return };
    for mode in ["create", "copytruncate"] {
        let folder = tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::write(path("conf"), format!("{} {{\nrotate 9\n{mode}\n}}\n", path("app.log").display())).unwrap();
        fs::set_permissions(path("conf"), fs::Permissions::from_mode(0o600)).unwrap();
        let rotate = || {
            assert!(
                Command::new(&logrotate)
                    .arg("-fs")
                    .args([path("state"), path("conf")])
                    .status()
                    .unwrap()
                    .success()
            )
        };
        let limit = if mode == "create" { u64::MAX } else { 9000 };
        let log = Logger::new(BufferedSink::new(bare_file(&folder).max_bytes(limit).open().unwrap()));
        // Copying and truncating loses what is written in between, so only `create` runs under load.
        let (done, mut sent) = (AtomicBool::new(false), 0);
        thread::scope(|scope| {
            if mode == "create" {
                scope.spawn(|| ((0..4).for_each(|_| rotate()), done.store(true, SeqCst)));
            }
            while if mode == "create" { !done.load(SeqCst) } else { sent < 4000 } {
                log_numbered(&log, 0, sent..sent + 1000);
                sent += 1000;
                log.flush().unwrap();
                (mode == "copytruncate").then(rotate);
            }
        });
        log_numbered(&log, 0, sent..sent + 10);
        log.close().unwrap();
        let text: String = ["app.log.4", "app.log.3", "app.log.2", "app.log.1", "app.log"]
            .map(|name| read(path(name)))
            .concat();
        assert_complete(&text, 1, sent + 10);
        assert!(!text.contains('\0') && !path("app.1.log").exists(), "the size is read anew");
    }
}

#[test]
fn four_processes_with_two_sinks_each_share_one_rotating_path() {
    // Under Wine each call on a file is a round trip to another process.
    const EACH: u64 = if cfg!(windows) { 1000 } else { 10_000 };
    let program = child!(|| {
        let first: u64 = case().parse().unwrap();
        let file = || {
            let file = bare_file(".").max_bytes(2 * EACH).generations(1000);
            #[cfg(feature = "gzip")]
            let file = file.compress(true);
            file.open().unwrap()
        };
        let logs = [
            Logger::new(file()),
            Logger::new(BufferedSink::builder().capacity_bytes(32 << 10).build(file())),
        ];
        thread::scope(|scope| {
            (first..)
                .zip(logs)
                .for_each(|(source, log)| drop(scope.spawn(move || log_numbered(&log, source, 0..EACH))))
        });
    });
    for running in ["0", "2", "4", "6"].map(|case| program.launch(case).start()) {
        assert_eq!(running.succeed().stderr, "");
    }
    let files = generations(&program.folder);
    assert_complete(&files.concat(), 8, EACH);
    assert!(
        files.iter().all(|file| file.len() as u64 <= 2 * EACH)
            && files.concat().lines().count() as u64 == 8 * EACH
    );
    let old = names(&program.folder).into_iter().filter(|name| name != "app.log");
    assert!(old.into_iter().all(|name| name.ends_with(if cfg!(feature = "gzip") {
        ".log.gz"
    } else {
        ".log"
    })));
}

#[test]
fn a_lock_dies_with_its_holder() {
    let program = child!(|| {
        let file = File::create("app.log").unwrap();
        file.lock().unwrap();
        fs::write("locked", "").unwrap();
        loop {
            thread::park()
        }
    });
    let holder = program.launch("").start();
    wait_until("the lock", || program.path("locked").exists());
    drop(holder);
    let sink = bare_file(&program.folder).max_bytes(2).open().unwrap();
    ["a", "b"].into_iter().for_each(|message| say(&sink, message));
    assert_eq!(generations(&program.folder), ["a\n", "b\n"]);
}

#[cfg(unix)]
#[test]
fn a_blocked_rotation_keeps_appending_costs_no_generation_and_is_tried_again() {
    // A folder in the place of a generation is seen beforehand; one in the place of the oldest makes a rename fail.
    for obstacle in ["app.3.log", ".app.log.expired"] {
        let folder = tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::write(folder.path().join(OsStr::from_bytes(b"app.\xff.log")), "").unwrap();
        fs::create_dir_all(path(obstacle).join("inside")).unwrap();
        ["app.1.log", "app.2.log", "app.3.log"]
            .into_iter()
            .for_each(|name| drop(fs::write(path(name), name)));
        let sink = bare_file(&folder).max_bytes(4).generations(4).open().unwrap();
        ["one", "two", "three"].into_iter().for_each(|message| say(&sink, message));
        assert_eq!(
            ["app.log", "app.1.log", "app.2.log"].map(|name| read(path(name))),
            ["one\ntwo\nthree\n", "app.1.log", "app.2.log"]
        );

        fs::remove_dir_all(path(obstacle)).unwrap();
        fs::remove_file(path("app.1.log")).unwrap();
        wait_until("a later rotation", || (say(&sink, "more"), path("app.1.log").exists()).1);
        assert!(
            read(path("app.1.log")).starts_with("one\n") && read(path("app.2.log")) == "app.2.log",
            "the gap is filled"
        );
    }
}

#[test]
fn a_restart_on_a_nearly_full_file_starts_a_line_and_rotates_on_time() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("app.log"), "torn").unwrap();
    let sink = bare_file(&folder).max_bytes(10).open().unwrap();
    ["next", "x"].into_iter().for_each(|message| say(&sink, message));
    assert_eq!(generations(&folder), ["torn\nnext\n", "x\n"]);
}

#[test]
fn retention_runs_at_start_and_touches_only_its_own_files() {
    let folder = tempdir().unwrap();
    let others = [
        "app-error.1.log",
        "app-error.log",
        "app.01.log",
        "app.2026.log",
        "app.log.1",
        "app.log.notes",
        "app.x.log",
    ];
    for name in others.iter().chain(&["app.1.log", "app.2.log.gz", "app.3.log", "app.4.log", "app.5.log"]) {
        fs::write(folder.path().join(name), [0; 100]).unwrap();
    }
    let own = || {
        names(&folder)
            .into_iter()
            .filter(|name| !others.contains(&name.as_str()))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let file = || bare_file(&folder).generations(5);
    file().open().unwrap();
    assert_eq!(own(), "app.1.log app.2.log.gz app.3.log app.4.log app.log");
    File::open(folder.path().join("app.4.log"))
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(7200))
        .unwrap();
    file().max_age(Duration::from_secs(3600)).open().unwrap();
    assert_eq!(own(), "app.1.log app.2.log.gz app.3.log app.log");
    let budgeted = file().max_total_bytes(250).open().unwrap();
    assert_eq!(own(), "app.1.log app.2.log.gz app.log");
    say(&budgeted, &"x".repeat(60));
    assert_eq!((own().as_str(), names(&folder).len()), ("app.1.log app.log", others.len() + 2));
}

#[cfg(unix)]
#[test]
fn special_files_are_never_renamed() {
    let program = child!(|| {
        assert_eq!(unsafe { libc::mkfifo(CString::new("fifo").unwrap().as_ptr(), 0o600) }, 0);
        symlink("/dev/stdout", "link.log").unwrap();
        let sinks = ["fifo", "/dev/null", "/dev/stdout", "link.log"]
            .map(|path| FileSink::builder(path).max_bytes(10).open().unwrap());
        let reader = thread::spawn(|| read("fifo"));
        (0..).zip(sinks).for_each(|(source, sink)| log_numbered(&Logger::new(sink), source, 0..100));
        assert_complete(&reader.join().unwrap(), 1, 100);
    });
    assert_complete(&program.run().stdout, 2, 100);
    assert_eq!(names(&program.folder), ["fifo", "link.log"]);
    assert!(fs::metadata("/dev/null").unwrap().file_type().is_char_device());
}

#[cfg(unix)]
#[test]
fn a_symlink_the_mode_and_the_place_survive_rotation_and_a_change_of_directory() {
    let program = child!(|| {
        fs::create_dir("real").unwrap();
        File::create("real/app.log").unwrap().set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
        symlink("real/app.log", "app.log").unwrap();
        rlog::enable_default_for_log_server();
        std::env::set_current_dir("real").unwrap();
        rlog::update_env();
        log_numbered(&default_logger(), 0, 0..100);
    });
    program.launch("").env("RLOG_MAX_BYTES", "3000").run();
    assert!(program.path("app.log").is_symlink() && program.read("app.log").ends_with("<0:99>\n"));
    assert_complete(&generations(program.path("real")).concat(), 1, 100);
    for name in ["real/app.log", "real/app.1.log"] {
        assert_eq!(fs::metadata(program.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn files_rotate_on_the_local_hour_and_at_local_midnight() {
    child!(|| {
        // 23:00 on 2025-10-04 at Lord Howe, three hours before its clocks go forward by half an hour.
        let start = UNIX_EPOCH + Duration::from_secs(1_759_581_000);
        let cases = [
            (Period::Hourly, &[0, 59, 60, 179, 180, 209, 210][..], "0 59|60|179|180 209|210"),
            (Period::Daily, &[59, 60, 1469, 1470], "59|60 1469|1470"),
        ];
        for (period, minutes, expected) in cases {
            let folder = tempdir().unwrap();
            let sink = bare_file(&folder).rotate(period).generations(9).open().unwrap();
            let texts: Vec<_> = minutes.iter().map(u64::to_string).collect();
            let records = minutes.iter().zip(&texts).map(|(minute, text)| {
                Record::new(start + Duration::from_secs(minute * 60), Level::Info, text)
            });
            sink.log_batch(&records.collect::<Vec<_>>()).unwrap();
            assert_eq!(
                generations(&folder)
                    .iter()
                    .map(|file| file.trim().replace('\n', " "))
                    .collect::<Vec<_>>()
                    .join("|"),
                expected
            );
        }
        fs::write("app.log", "yesterday\n").unwrap();
        File::open("app.log")
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_secs(100_000))
            .unwrap();
        say(&bare_file(".").rotate(Period::Daily).open().unwrap(), "today");
        assert_eq!(generations("."), ["yesterday\n", "today\n"]);
    })
    .launch("")
    .env("TZ", "Australia/Lord_Howe")
    .run();
}

#[test]
fn timestamped_files_sort_by_age_never_collide_and_are_pruned() {
    let folder = tempdir().unwrap();
    let sink = bare_file(&folder).naming(Naming::Timestamped).max_bytes(2).open().unwrap();
    for (second, message) in [(60, "a"), (60, "b"), (60, "c"), (1, "d")] {
        sink.log(&Record::new(UNIX_EPOCH + Duration::from_secs(second), Level::Info, message)).unwrap();
    }
    assert_eq!(names(&folder), [1, 2, 3].map(|micros| format!("app_19700101T000100.00000{micros}Z.log")));
    assert_eq!(
        names(&folder).iter().map(|name| read(folder.path().join(name))).collect::<String>(),
        "b\nc\nd\n"
    );
}

#[test]
fn the_hook_is_told_of_each_finished_file() {
    let (folder, finished) = (tempdir().unwrap(), Arc::new(Mutex::new(String::new())));
    let told = finished.clone();
    let sink = bare_file(&folder)
        .max_bytes(2)
        .on_finished(move |path| *told.lock().unwrap() += &read(path))
        .open()
        .unwrap();
    ["a", "b", "c", "d", "e"].into_iter().for_each(|message| say(&sink, message));
    assert_eq!(*finished.lock().unwrap(), "a\nb\nc\nd\n");
}

#[cfg(unix)]
#[cfg(feature = "gzip")]
#[test]
fn close_finishes_the_archives_and_a_source_outlives_a_failed_one() {
    let program = child!(|| {
        let mut random = fastrand::Rng::with_seed(3);
        let noise: String = (0..100_000).map(|_| random.alphanumeric()).collect();
        fs::write("app.1.log", &noise).unwrap();
        let told = Arc::new(Mutex::new(Vec::new()));
        let open = |told: Arc<Mutex<Vec<_>>>| {
            bare_file(".").compress(true).on_finished(move |path| told.lock().unwrap().push(path.to_owned()))
        };
        limit_file_size(10_000);
        open(told.clone()).open().unwrap().close().unwrap();
        assert_eq!(names("."), ["app.1.log", "app.log"]);
        limit_file_size(libc::RLIM_INFINITY);
        let sink = open(told.clone()).max_bytes(2).open().unwrap();
        ["a", "b"].into_iter().for_each(|message| say(&sink, message));
        sink.close().unwrap();
        assert_eq!(names("."), ["app.1.log.gz", "app.2.log.gz", "app.log"]);
        assert_eq!(
            (generations("."), told.lock().unwrap().len()),
            (vec![noise, "a\n".into(), "b\n".into()], 2)
        );
    });
    assert!(program.run().stderr.contains("cannot compress"));
}
