//! What only Windows does: sharing modes, the console, and its two ways to exit.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rlog::sinks::{BufferedSink, ConsoleSink, FileSink, Naming};
use rlog::{Config, Level, Logger, default_logger, info};
use windows_sys::Win32::System::Console::*;
use windows_sys::Win32::System::Threading::CREATE_NO_WINDOW;

use crate::child::{Launch, Program, read, wait_until};
use crate::evidence::*;
use crate::process::install_lagging_logger;

/// Lets others read and write, as an editor's or a virus scanner's handle does, but not rename.
const NO_RENAMING: u32 = 3;

fn with_its_own_console(program: &Program) -> Launch {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.creation_flags(CREATE_NO_WINDOW);
    program.launch_as(command, "")
}

#[test]
fn a_file_that_cannot_be_renamed_is_appended_to_and_rotates_later() {
    child!(|| {
        let told = Arc::new(Mutex::new(String::new()));
        let telling = told.clone();
        rlog::set_error_handler(move |error| *telling.lock().unwrap() = error.to_string());
        let log = Logger::new(bare_file(".").max_bytes(1000).generations(99).open().unwrap());
        log_numbered(&log, 0, 0..300);
        let reader = File::options().read(true).share_mode(NO_RENAMING).open("app.log").unwrap();
        let before = names(".");
        log_numbered(&log, 0, 300..1000);
        assert!(names(".") == before && told.lock().unwrap().contains("cannot rotate"));
        drop(reader);
        let mut next = 1000;
        wait_until("a rotation", || {
            log_numbered(&log, 0, next..next + 1);
            next += 1;
            names(".") != before
        });
        log.close().unwrap();
        assert_complete(&generations(".").concat(), 1, next);
    })
    .run();
}

#[test]
fn a_reader_of_an_expired_file_does_not_stop_rotation() {
    let folder = tempfile::tempdir().unwrap();
    let log = Logger::new(bare_file(&folder).max_bytes(1000).generations(2).open().unwrap());
    let _reader = File::open(folder.path().join("app.log")).unwrap();
    log_numbered(&log, 0, 0..2000);
    assert!(generations(&folder).iter().all(|text| text.len() <= 1000));
}

#[test]
fn a_file_whose_lock_is_held_can_be_read() {
    let folder = tempfile::tempdir().unwrap();
    // A timestamped file keeps its lock for as long as it is written.
    let log = Logger::new(bare_file(&folder).naming(Naming::Timestamped).open().unwrap());
    log_numbered(&log, 0, 0..100);
    assert_complete(&fs::read_to_string(folder.path().join(&names(&folder)[0])).unwrap(), 1, 100);
}

#[test]
fn ctrl_c_drains_the_queue_and_still_ends_the_process() {
    let program = child!(|| {
        // Whoever started the tests may have had Ctrl-C ignored.
        unsafe { SetConsoleCtrlHandler(None, 0) };
        rlog::set_stall_timeout(Duration::from_secs(60));
        install_lagging_logger();
        assert_ne!(unsafe { GenerateConsoleCtrlEvent(CTRL_C_EVENT, 0) }, 0);
        hang();
    });
    assert_eq!(with_its_own_console(&program).start().wait().stderr, "");
    assert_complete(&program.read("app.log"), 1, 1000);
}

#[test]
fn a_console_is_switched_to_ansi_and_given_unicode() {
    let program = child!(|| {
        let console = File::options().read(true).write(true).open("CONOUT$").unwrap();
        let (handle, mut mode) = (std::os::windows::io::AsRawHandle::as_raw_handle(&console), 0);
        unsafe { SetStdHandle(STD_OUTPUT_HANDLE, handle) };
        unsafe { SetConsoleMode(handle, ENABLE_PROCESSED_OUTPUT | ENABLE_WRAP_AT_EOL_OUTPUT) };
        info!(logger: Logger::new(ConsoleSink::stdout(Level::Info)), "größer → ok");
        let mut screen = [0; 300];
        unsafe { GetConsoleMode(handle, &mut mode) };
        unsafe {
            ReadConsoleOutputCharacterW(handle, screen.as_mut_ptr(), 300, COORD { X: 0, Y: 0 }, &mut 0)
        };
        assert_ne!(mode & ENABLE_VIRTUAL_TERMINAL_PROCESSING, 0);
        assert!(String::from_utf16_lossy(&screen).contains("größer → ok"));
    });
    with_its_own_console(&program).run();
}

#[test]
fn devices_are_written_as_they_are() {
    let program = child!(|| {
        for path in ["NUL", "/dev/stdout"] {
            let log = Logger::new(BufferedSink::new(FileSink::builder(path).max_bytes(100).open().unwrap()));
            log_numbered(&log, 0, 0..100);
            log.close().unwrap();
        }
    });
    assert_complete(&program.run().stdout, 1, 100);
    assert!(names(&program.folder).is_empty());
}

#[test]
fn the_usual_conf_file_is_in_the_system_folder_and_local_sockets_are_refused() {
    let setting = Config::from_env().explain().into_iter().find(|setting| setting.name == "RLOG_CONF_FILE");
    let path = setting.unwrap().value.unwrap().to_lowercase();
    assert!(path.contains(r"\system32\drivers\etc\rlog\suite-"), "{path}");
    for address in ["syslog", "journald", "unix:///run/log"] {
        assert!(address.parse::<rlog::sinks::Address>().unwrap_err().to_string().contains("need Unix"));
    }
}

#[test]
fn an_error_just_before_process_exit_is_written() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..100);
        rlog::error!("{}", io::Error::other("the last words"));
        std::process::exit(3);
    });
    for _ in 0..5 {
        let program = program.fresh();
        assert_eq!(program.launch("").start().wait().status.code(), Some(3));
        assert_complete(&read(program.path("app.log")), 1, 100);
        assert!(program.read("app.log").contains("the last words"));
    }
}

#[test]
fn process_exit_ends_a_process_that_hangs_in_a_later_exit_handler() {
    let program = child!(|| {
        extern "C" fn later_exit_handler() {
            let _ = std::thread::spawn(|| std::process::exit(3)).join();
        }
        unsafe { libc::atexit(later_exit_handler) };
        install_lagging_logger();
        unsafe { libc::exit(7) }
    });
    assert_eq!(program.launch("").start().wait().status.code(), Some(3));
    assert_complete(&program.read("app.log"), 1, 1000);
}

#[test]
fn a_second_exit_leaves_a_later_exit_handler_its_time() {
    let program = child!(|| {
        extern "C" fn later_exit_handler() {
            std::thread::spawn(|| std::process::exit(3));
            std::thread::sleep(Duration::from_millis(500));
        }
        unsafe { libc::atexit(later_exit_handler) };
        install_lagging_logger();
        unsafe { libc::exit(7) }
    });
    assert_eq!(program.launch("").start().wait().status.code(), Some(7));
}

#[test]
fn a_thread_locals_destructor_that_exits_during_the_drain_does_not_hang_it() {
    struct Exits(mpsc::Sender<()>);
    impl Drop for Exits {
        // It holds the loader's lock, so no thread can start.
        fn drop(&mut self) {
            self.0.send(()).unwrap();
            std::process::exit(0)
        }
    }
    thread_local!(static EXITS: Cell<Option<Exits>> = const { Cell::new(None) });
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1));
        let _needs_a_helper = Logger::new(in_each_method(|_| Ok(())));
        let _first = Logger::new(once_in("flush", || {
            let (tell, is_in_destructor) = mpsc::channel();
            std::thread::spawn(|| EXITS.set(Some(Exits(tell))));
            is_in_destructor.recv().map_err(io::Error::other)
        }));
        std::process::exit(0)
    });
    program.run();
}

#[test]
fn a_main_that_returns_without_close_writes_everything() {
    // Not `child!`, which ends in `process::exit`.
    if std::env::var_os("RETURN_FROM_MAIN").is_some() {
        return install_lagging_logger();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["a_main_that_returns_without_close"]).env("RETURN_FROM_MAIN", "1").current_dir(&folder);
    assert!(command.output().unwrap().status.success());
    assert_complete(&read(folder.path().join("app.log")), 1, 1000);
}
