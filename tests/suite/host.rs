//! What the program around rlog must find as it left it: `errno`, signals, and its loader.

use std::ffi::{CString, c_int};
use std::os::unix::ffi::OsStrExt;
use std::{fs, io, mem, ptr, thread};

use rlog::sinks::{ConsoleSink, FileSink, FnSink, MultiSink, ShipSink, WriterSink};
use rlog::{Level, Logger, default_logger, error};

use crate::child::case;
use crate::evidence::*;

#[test]
fn a_plug_in_may_be_unloaded() {
    let program = child!(|| unsafe {
        let library = libc::dlopen(CString::new(case()).unwrap().as_ptr(), libc::RTLD_NOW).addr();
        let run = libc::dlsym(library as *mut _, c"plugin_run".as_ptr());
        let run: extern "C" fn() -> c_int = mem::transmute(ptr::NonNull::new(run).unwrap());
        assert_eq!(thread::spawn(move || run()).join().unwrap(), 0);
        assert_eq!(libc::dlclose(library as *mut _), 0);
        crate::child::reap(crate::child::fork(|| ()));
    });
    let library = crate::examples::built(&format!("libplugin{}", std::env::consts::DLL_SUFFIX));
    program.launch(str::from_utf8(library.as_os_str().as_bytes()).unwrap()).run();
    assert!(program.read("plugin.log").ends_with("the plug-in ran\n"));
}

#[test]
fn errno_is_the_callers_in_the_arguments_and_after_the_call() {
    let program = child!(|| {
        let errno = || io::Error::last_os_error().raw_os_error().unwrap();
        let spoil = || fs::metadata("missing").is_err();
        let check = |call: &dyn Fn()| {
            unsafe { libc::close(-1) };
            call();
            assert_eq!(errno(), libc::EBADF);
        };
        match case().as_str() {
            "service" => rlog::enable_default_for_service(),
            "by hand" => {
                let file = bare_file(".").max_bytes(10).generations(99).open().unwrap();
                let sinks = MultiSink::new().with(file).with(FnSink::new(move |_| Ok(_ = spoil())));
                rlog::set_default(Logger::new(sinks).with_lazy_field("lazy", spoil));
            }
            _ => {}
        }
        for _ in 0..2 {
            check(&|| error!("errno {}", errno()));
            check(&|| error!(logger: default_logger(), "errno {}", format_args!("{}", errno())));
            check(&|| _ = rlog::is_debug_enabled());
            #[cfg(feature = "log")]
            check(&|| log::error!("errno {}", errno()));
            rlog::set_level("INFO").unwrap();
        }
    });
    for case in ["no set-up", "service", "by hand"] {
        let program = program.fresh();
        program.launch(case).run();
        let text = generations(&program.folder).concat();
        assert!(
            text.contains("errno 9") && text.matches("errno 9").count() == text.matches("errno ").count()
        );
    }
}

#[test]
fn sigpipe_at_its_default_does_not_end_the_program() {
    let program = child!(|| {
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let listener = std::os::unix::net::UnixListener::bind("socket").unwrap();
        let address = format!("unix://{}", std::path::absolute("socket").unwrap().display());
        let collector = Logger::new(ShipSink::new(address.parse().unwrap()));
        log_numbered(&collector, 0, 0..1);
        drop((listener.accept(), listener));
        let loggers = [
            collector,
            Logger::new(ConsoleSink::stdout(Level::Info)),
            Logger::new(FileSink::open("/dev/stdout").unwrap()),
            Logger::new(WriterSink::new(io::pipe().unwrap().1)),
        ];
        for log in loggers {
            log_numbered(&log, 0, 0..3);
            assert_eq!(log.stats().dropped, 3);
        }
    });
    let closed = || io::pipe().unwrap().1;
    program.launch("").stdout(closed()).stderr(closed()).run();
}
