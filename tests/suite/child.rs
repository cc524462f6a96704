//! Runs part of a test in a process of its own, in a temporary folder and with a deadline.

#[cfg_attr(unix, path = "child/unix.rs")]
#[cfg_attr(windows, path = "child/windows.rs")]
mod system;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

pub use system::*;
use tempfile::TempDir;

/// Generous, because it only ever ends a test that has failed.
const DEADLINE: Duration = Duration::from_secs(90);
const MARK: &str = "TEST_CHILD";

/// Gives a [`Program`] that runs the closure. It must come first in its test: in the child, it runs
/// the closure and exits.
macro_rules! child {
    ($body:expr) => {{
        fn here() {}
        $crate::child::Program::new(std::any::type_name_of_val(&here), $body)
    }};
}

pub struct Program {
    test: &'static str,
    has_conf: bool,
    pub folder: TempDir,
}

/// Which variant of its closure the child is to run.
pub fn case() -> String {
    std::env::var(MARK).unwrap()
}

impl Program {
    pub fn new(here: &'static str, body: impl FnOnce()) -> Self {
        if std::env::var_os(MARK).is_some() {
            system::take_stdout();
            body();
            std::process::exit(0);
        }
        let test = here.strip_prefix("suite::").and_then(|path| path.strip_suffix("::here")).unwrap();
        Self { test, has_conf: false, folder: tempfile::tempdir().unwrap() }
    }

    /// The same program with an empty folder.
    pub fn fresh(&self) -> Self {
        Self { folder: tempfile::tempdir().unwrap(), ..*self }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        read(self.path(name))
    }

    /// The same program, which starts with an empty `app.conf` that it may go on to write.
    pub fn with_conf(self) -> Self {
        Self { has_conf: true, ..self }
    }

    /// A launch whose presets write `app.log`, and read `app.conf` if that is there.
    pub fn launch(&self, case: &str) -> Launch {
        self.launch_as(Command::new(std::env::current_exe().unwrap()), case)
    }

    pub fn launch_as(&self, mut command: Command, case: &str) -> Launch {
        let streams = tempfile::tempdir().unwrap();
        command.args([self.test, "--exact", "--nocapture", "--test-threads=1"]).current_dir(&self.folder);
        command
            .env_clear()
            .envs(system::needed_variables())
            .env(MARK, case)
            .env("TZ", "UTC")
            .env("RLOG_LOG_FILE", "app.log");
        if self.has_conf {
            File::options().create(true).append(true).open(self.path("app.conf")).unwrap();
        }
        if self.path("app.conf").exists() {
            command.env("RLOG_CONF_FILE", "app.conf");
        }
        let stream = |name| File::create(streams.path().join(name)).unwrap();
        command.stdin(Stdio::null()).stderr(stream("err"));
        system::set_stdout(&mut command, stream("out").into());
        system::prepare(&mut command);
        Launch { command, streams }
    }

    /// Runs it, and checks that it succeeds.
    #[track_caller]
    pub fn run(&self) -> Ended {
        self.launch("").run()
    }
}

pub struct Launch {
    command: Command,
    streams: TempDir,
}

impl Launch {
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn without_file(self) -> Self {
        self.env("RLOG_LOG_FILE", "")
    }

    pub fn stdout(mut self, stdout: impl Into<Stdio>) -> Self {
        system::set_stdout(&mut self.command, stdout.into());
        self
    }

    pub fn stderr(mut self, stderr: impl Into<Stdio>) -> Self {
        self.command.stderr(stderr);
        self
    }

    pub fn start(mut self) -> Running {
        Running { child: Guarded(self.command.spawn().unwrap()), streams: self.streams }
    }

    #[track_caller]
    pub fn run(self) -> Ended {
        self.start().succeed()
    }
}

/// A process that is killed if its test ends first.
pub struct Guarded(pub Child);

impl Guarded {
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.0.try_wait().unwrap())
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Running {
    pub child: Guarded,
    streams: TempDir,
}

#[derive(Debug)]
pub struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub fn is_alive(&mut self) -> bool {
        self.child.0.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        let status = self.child.wait();
        Ended {
            status,
            stdout: read(self.streams.path().join("out")),
            stderr: read(self.streams.path().join("err")),
        }
    }

    #[track_caller]
    pub fn succeed(self) -> Ended {
        let ended = self.wait();
        assert!(ended.status.success(), "the child ended with {}:\n{}", ended.status, ended.stderr);
        ended
    }
}

/// The text of a file; empty if there is none.
pub fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Whether what a test needs is there. If not, it says so and skips, except in CI, where it fails.
#[track_caller]
pub fn have(what: &str, present: bool) -> bool {
    assert!(present || std::env::var_os("CI").is_none(), "CI must provide {what}");
    if !present {
        // Not `eprintln!`, which the harness would hide.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipping a test that needs {what}\n").as_bytes(),
        );
    }
    present
}

#[cfg(unix)]
pub fn forbid_threads() {
    // Root is exempt from the limit.
    unsafe { libc::setuid(65_534) };
    // glibc passes that on by signal 33. An exit would unmap the stack on which the main thread handles it.
    wait_until("the main thread to leave its handler", || {
        let status = read("/proc/self/status");
        let blocked = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigBlk:")?.trim(), 16).ok());
        blocked.is_none_or(|blocked| blocked & 1 << 32 == 0)
    });
    unsafe { libc::setrlimit(libc::RLIMIT_NPROC, &libc::rlimit { rlim_cur: 0, rlim_max: 0 }) };
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}
