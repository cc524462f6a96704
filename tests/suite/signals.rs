//! Signals: what would end the process drains the queues first, and the program's own handling wins.

use std::ffi::c_int;
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, mem, process, ptr, thread};

use rlog::sinks::{BufferedSink, FnSink, LogSink};
use rlog::{Config, Logger, Preset, Record, default_logger, info};

use crate::child::{Launch, Program, Running, case, fork, may_mount, read, reap, rlogs_threads, wait_until};
use crate::evidence::*;
use crate::process::install_lagging_logger;

const STOPS: [c_int; 4] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT];

fn raise(signal: c_int) {
    unsafe { libc::raise(signal) };
}

fn handle(signal: c_int, handler: extern "C" fn(c_int)) {
    unsafe { libc::signal(signal, handler as libc::sighandler_t) };
}

/// Starts the child, and returns once it has made the file `ready`.
fn started(program: &Program, launch: Launch) -> Running {
    let running = launch.start();
    wait_until("the child", || program.path("ready").exists());
    running
}

fn be_ready() {
    fs::write("ready", "").unwrap();
}

#[expect(unconditional_recursion)]
fn overflow(depth: u64) -> u64 {
    let frame = black_box([depth; 64]);
    overflow(depth + 1) + frame[3]
}

#[test]
fn a_fatal_signal_drains_a_queue_that_was_composed_by_hand_and_still_kills() {
    let program = child!(|| {
        install_lagging_logger();
        match case().parse() {
            Ok(signal) => raise(signal),
            Err(_) => unsafe { ptr::without_provenance_mut::<u8>(8).write_volatile(1) },
        }
    });
    let signals = STOPS.into_iter().chain([libc::SIGABRT, libc::SIGSEGV, libc::SIGBUS]);
    for (case, signal) in
        signals.map(|signal| (signal.to_string(), signal)).chain([("fault".into(), libc::SIGSEGV)])
    {
        let program = program.fresh();
        assert_eq!(program.launch(&case).start().wait().status.signal(), Some(signal), "{case}");
        assert_complete(&program.read("app.log"), 1, 1000);
    }
}

/// `STOP_ROUNDS` sets how often each end is tried.
#[test]
fn the_readmes_program_loses_no_record_whose_call_has_returned() {
    /// For each of two threads, how many calls have returned.
    fn counters(path: impl AsRef<std::path::Path>) -> &'static [AtomicU64; 2] {
        let file = fs::File::options().read(true).append(true).create(true).open(path).unwrap();
        file.set_len(16).unwrap();
        unsafe { &*Box::leak(Box::new(memmap2::MmapMut::map_mut(&file).unwrap())).as_mut_ptr().cast() }
    }
    let program = child!(|| {
        rlog::enable_default_for_service();
        if case() == "restart" {
            return;
        }
        let returned = counters("returned");
        let flood = |source: usize, calls| {
            for number in 0..calls {
                info!("<{source}:{number}>");
                returned[source].store(number + 1, SeqCst);
            }
        };
        thread::spawn(move || flood(1, 1_000_000));
        be_ready();
        flood(0, if case() == "outside" { 1_000_000 } else { 5000 + u64::from(process::id() % 5000) });
        match case().as_str() {
            "abort" => process::abort(),
            "overflow" => _ = overflow(0),
            "allocation" => drop(black_box(Vec::<u8>::with_capacity(1 << 60))),
            _ => hang(),
        }
    });
    let rounds = std::env::var("STOP_ROUNDS").map_or(4, |rounds| rounds.parse().unwrap());
    let ends = [
        ("outside", libc::SIGTERM),
        ("abort", libc::SIGABRT),
        ("allocation", libc::SIGABRT),
        ("overflow", libc::SIGABRT),
        ("outside", libc::SIGKILL),
    ];
    for ((case, signal), round) in ends.into_iter().flat_map(|end| (0..rounds).map(move |round| (end, round)))
    {
        let program = program.fresh();
        let returned = counters(program.path("returned"));
        let running = started(&program, program.launch(case));
        if case == "outside" {
            wait_until("the flood", || returned[0].load(SeqCst) > 1000 + round * 397 % 20_000);
            running.child.signal(signal);
        }
        assert_eq!(running.wait().status.signal(), Some(signal), "{case}");
        if signal == libc::SIGKILL {
            program.launch("restart").run();
        }
        let found = numbers(&generations(&program.folder).concat());
        for (source, returned) in (0..).zip(returned) {
            let found = found.get(&source).map_or(&[][..], Vec::as_slice);
            assert!(found.iter().copied().eq(0..found.len() as u64), "{case} {signal}: out of order");
            assert!(
                found.len() as u64 >= returned.load(SeqCst),
                "{case} {signal}: {} of {returned:?}",
                found.len()
            );
        }
    }
}

#[test]
fn a_signal_that_interrupts_the_holder_of_a_lock_which_the_sink_needs_drains_too() {
    let program = child!(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        let file = bare_file(".").open().unwrap();
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| {
            let _locked = LOCK.lock();
            file.log(record)
        }))));
        let locked = LOCK.lock();
        log_numbered(&default_logger(), 0, 0..1000);
        raise(libc::SIGTERM);
        drop(locked);
        hang();
    });
    let ended = program.launch("").start().wait();
    assert_eq!((ended.status.signal(), ended.stderr.as_str()), (Some(libc::SIGTERM), ""));
    assert_complete(&program.read("app.log"), 1, 1000);
}

#[test]
fn handlers_come_with_the_default_loggers_first_queue_unless_they_are_switched_off() {
    struct Hiding(BufferedSink);
    impl LogSink for Hiding {
        fn log(&self, record: &Record<'_>) -> std::io::Result<()> {
            self.0.log(record)
        }
    }
    let program = child!(|| {
        let queue = || BufferedSink::new(bare_file(".").open().unwrap());
        match case().as_str() {
            "service" => rlog::enable_default_for_service(),
            "by hand" => rlog::set_default(Logger::new(queue())),
            "hidden" => rlog::set_default(Logger::new(Hiding(queue()))),
            "in code" => Config::from(Preset::Service).signals(false).enable().unwrap(),
            "not the default" => mem::forget(Logger::new(queue())),
            _ => rlog::enable_default_for_cli(0),
        }
        match case().as_str() {
            "later" => default_logger().reconfigure(|config| config.file("later.log")).unwrap(),
            "asked" => rlog::flush_on_signals(),
            _ => {}
        }
        print!("{}", unsafe { libc::signal(libc::SIGTERM, libc::SIG_DFL) } != libc::SIG_DFL);
    });
    for (case, setting, is_handled) in [
        ("service", "", true),
        ("service", "no", false),
        ("by hand", "", true),
        ("by hand", "no", false),
        ("hidden", "", true),
        ("in code", "", false),
        ("not the default", "", false),
        ("cli", "", false),
        ("later", "", true),
        ("asked", "", true),
    ] {
        let stdout = program.fresh().launch(case).without_file().env("RLOG_SIGNALS", setting).run().stdout;
        assert_eq!(stdout, is_handled.to_string(), "{case}, {setting}");
    }
}

#[test]
fn the_programs_own_handling_wins_before_or_after() {
    static HANDLED: AtomicBool = AtomicBool::new(false);
    extern "C" fn own(_: c_int) {
        HANDLED.store(true, SeqCst);
    }
    let program = child!(|| {
        let (way, order) = case().leak().split_once(' ').unwrap();
        if order == "after" {
            rlog::enable_default_for_service();
        }
        let runtime = tokio::runtime::Runtime::new().unwrap();
        match way {
            "plain" => handle(libc::SIGINT, own),
            "ignored" => _ = unsafe { libc::signal(libc::SIGINT, libc::SIG_IGN) },
            "ctrlc" => ctrlc::set_handler(|| own(0)).unwrap(),
            "signal-hook" => {
                _ = unsafe { signal_hook::low_level::register(libc::SIGINT, || own(0)) }.unwrap()
            }
            _ => {
                let _entered = runtime.enter();
                let mut signal =
                    tokio::signal::unix::signal(tokio::signal::unix::SignalKind::interrupt()).unwrap();
                runtime.spawn(async move { signal.recv().await.map(|()| own(0)) });
            }
        }
        if order == "before" {
            rlog::enable_default_for_service();
        }
        // Twice, and far enough apart for a second Ctrl-C.
        for _ in 0..2 {
            raise(libc::SIGINT);
            thread::sleep(Duration::from_millis(150));
        }
        wait_until("the handler", || way == "ignored" || HANDLED.load(SeqCst));
        info!("shut down in order");
    });
    for way in ["plain", "ignored", "ctrlc", "signal-hook", "tokio"] {
        for order in ["before", "after"] {
            let program = program.fresh();
            program.launch(&format!("{way} {order}")).run();
            assert!(program.read("app.log").ends_with("shut down in order\n"), "{way} {order}");
        }
    }
}

#[test]
fn rlogs_threads_never_take_a_signal_that_the_program_waits_for() {
    child!(|| {
        rlog::enable_default_for_service();
        wait_until("two writers, the watcher and the drainer", || rlogs_threads().len() == 4);
        for status in rlogs_threads() {
            let blocked = status
                .lines()
                .find_map(|line| u64::from_str_radix(line.strip_prefix("SigBlk:")?.trim(), 16).ok());
            assert_ne!(blocked.unwrap() & 1 << (libc::SIGTERM - 1), 0);
        }
        // In a fork, where the test harness's own thread cannot take the signal either.
        reap(fork(|| unsafe {
            rlog::warn!("starts rlog's threads again");
            let (mut set, mut taken) = (mem::zeroed(), 0);
            libc::sigemptyset(&mut set);
            libc::sigaddset(&mut set, libc::SIGTERM);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            libc::kill(libc::getpid(), libc::SIGTERM);
            libc::sigwait(&set, &mut taken);
            assert_eq!(taken, libc::SIGTERM);
        }));
    })
    .run();
}

#[test]
fn a_handler_that_recovers_from_a_fault_waits_for_no_drain() {
    static PAGE: AtomicUsize = AtomicUsize::new(0);
    fn protect(access: c_int) {
        unsafe { libc::mprotect(PAGE.load(SeqCst) as *mut _, 4096, access) };
    }
    extern "C" fn recover(_: c_int) {
        protect(libc::PROT_WRITE);
    }
    child!(|| {
        let mut page = memmap2::MmapMut::map_anon(4096).unwrap();
        PAGE.store(page.as_mut_ptr() as usize, SeqCst);
        handle(libc::SIGSEGV, recover);
        // A drain would wait for this sink, and outlast the test's deadline.
        rlog::set_stall_timeout(Duration::from_secs(600));
        let valve = Valve::default();
        rlog::set_default(Logger::new(BufferedSink::new(valve.clone())));
        info!("held");
        for _ in 0..1000 {
            protect(libc::PROT_NONE);
            unsafe { page.as_mut_ptr().write_volatile(1) };
        }
        valve.open();
    })
    .run();
}

#[test]
fn a_chained_handler_runs_with_its_own_mask_and_flags() {
    static AS_ASKED: AtomicBool = AtomicBool::new(false);
    extern "C" fn handler(_: c_int) {
        unsafe {
            let mut blocked = mem::zeroed();
            libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut blocked);
            let is_blocked = |signal| libc::sigismember(&blocked, signal) == 1;
            AS_ASKED.store(is_blocked(libc::SIGUSR1) && !is_blocked(libc::SIGBUS), SeqCst);
        }
    }
    child!(|| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler as extern "C" fn(c_int) as libc::sighandler_t;
        action.sa_flags = libc::SA_NODEFER;
        libc::sigaddset(&mut action.sa_mask, libc::SIGUSR1);
        libc::sigaction(libc::SIGBUS, &action, ptr::null_mut());
        rlog::flush_on_signals();
        libc::raise(libc::SIGBUS);
        assert!(AS_ASKED.load(SeqCst));
    })
    .run();
}

#[test]
fn a_stack_overflow_keeps_rusts_message_and_status() {
    let program = child!(|| {
        install_lagging_logger();
        overflow(0);
    });
    let ended = program.launch("").start().wait();
    assert_eq!(ended.status.signal(), Some(libc::SIGABRT));
    assert!(ended.stderr.contains("has overflowed its stack"), "{}", ended.stderr);
    assert_complete(&program.read("app.log"), 1, 1000);
}

#[test]
fn a_second_ctrl_c_ends_the_process_and_a_second_sigterm_does_not() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(600));
        let file = bare_file(".").open().unwrap();
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| {
            wait_until("the test", || fs::exists("go").unwrap());
            file.log(record)
        }))));
        info!("drained");
        be_ready();
        hang();
    });
    for signal in [libc::SIGINT, libc::SIGTERM] {
        let program = program.fresh();
        let mut running = started(&program, program.launch(""));
        running.child.signal(signal);
        thread::sleep(Duration::from_millis(300));
        assert!(running.is_alive());
        running.child.signal(signal);
        if signal == libc::SIGTERM {
            fs::write(program.path("go"), "").unwrap();
        } else {
            // As a user would, in case the first had not been handled yet.
            wait_until("the end", || (running.child.signal(signal), !running.is_alive()).1);
        }
        let ended = running.wait();
        assert_eq!((ended.status.signal(), ended.stderr.as_str()), (Some(signal), ""));
        assert_eq!(program.read("app.log").is_empty(), signal == libc::SIGINT);
    }
}

#[test]
fn process_one_drains_and_exits_with_128_plus_the_signal() {
    let program = child!(|| {
        assert_eq!(process::id(), 1);
        install_lagging_logger();
        match case().parse().unwrap() {
            libc::SIGABRT => process::abort(),
            signal => raise(signal),
        }
        if std::env::var("RLOG_SIGNALS").is_err() {
            hang();
        }
    });
    if !may_mount() {
        return;
    }
    let launch = |program: &Program, signal: c_int| {
        program.launch_under(&["unshare", "--pid", "--kill-child"], &signal.to_string())
    };
    for signal in STOPS.into_iter().chain([libc::SIGABRT]) {
        let program = program.fresh();
        assert_eq!(launch(&program, signal).start().wait().status.code(), Some(128 + signal));
        assert_complete(&read(program.path("app.log")), 1, 1000);
    }
    launch(&program, libc::SIGTERM).env("RLOG_SIGNALS", "no").run();
}

#[cfg(all(feature = "log", feature = "tracing"))]
#[test]
fn the_tokio_service_still_shuts_down_gracefully() {
    use std::io::{BufRead, BufReader, Read, Write};

    let (folder, port) = (tempfile::tempdir().unwrap(), crate::child::free_port());
    let mut command = crate::examples::example("tokio_service", &folder);
    command.arg(port.to_string()).env("RLOG_LOG_FILE", "app.log").stdout(process::Stdio::piped());
    let mut service = crate::child::Guarded(command.spawn().unwrap());
    let mut lines = BufReader::new(service.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("listening")));
    let mut slow = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    // Once a later request has been received, the first has been accepted too.
    let mut quick = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    quick.write_all(b"GET /orders/1 HTTP/1.1\r\n\r\n").unwrap();
    assert!(lines.any(|line| line.contains("received")));

    service.signal(libc::SIGTERM);
    assert!(lines.any(|line| line.contains("shutting down")));
    let mut reply = String::new();
    slow.write_all(b"GET /orders/2 HTTP/1.1\r\n\r\n").and_then(|()| slow.read_to_string(&mut reply)).unwrap();
    assert!(reply.ends_with("order 2\n") && service.wait().success());
    assert!(read(folder.path().join("app.log")).ends_with("stopped\n"));
}
