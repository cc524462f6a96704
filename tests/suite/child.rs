//! Runs part of a test in a process of its own, in a temporary folder and with a deadline.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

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
    pub folder: TempDir,
}

/// Which variant of its closure the child is to run.
pub fn case() -> String {
    std::env::var(MARK).unwrap()
}

impl Program {
    pub fn new(here: &'static str, body: impl FnOnce()) -> Self {
        if std::env::var_os(MARK).is_some() {
            // The harness has printed its heading by now, so the real stdout was waiting on descriptor 3.
            unsafe { libc::dup2(3, 1) };
            unsafe { libc::close(3) };
            body();
            std::process::exit(0);
        }
        let test = here.strip_prefix("suite::").and_then(|path| path.strip_suffix("::here")).unwrap();
        Self { test, folder: tempfile::tempdir().unwrap() }
    }

    /// The same program with an empty folder.
    pub fn fresh(&self) -> Self {
        Self { test: self.test, folder: tempfile::tempdir().unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        read(self.path(name))
    }

    /// A launch whose presets write `app.log`.
    pub fn launch(&self, case: &str) -> Launch {
        self.launch_as(Command::new(std::env::current_exe().unwrap()), case)
    }

    /// The same, started by a program such as `unshare`.
    pub fn launch_under(&self, wrapper: &[&str], case: &str) -> Launch {
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(std::env::current_exe().unwrap());
        self.launch_as(command, case)
    }

    /// The same, with a network and mounts of its own, so that it may use any port and path.
    pub fn launch_apart(&self, case: &str) -> Launch {
        let start = ["unshare", "--net", "--mount", "sh", "-c", r#"ip link set lo up && exec "$0" "$@""#];
        self.launch_under(&start, case).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
    }

    /// The same, with the faults of `tests/data/faults.c` to hand.
    pub fn launch_with_faults(&self, case: &str) -> Launch {
        static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
            let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/faults.c");
            let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faults.so");
            let own = library.with_extension(std::process::id().to_string());
            shell(&format!("cc -shared -fPIC -o '{}' '{source}' -ldl", own.display()));
            fs::rename(own, &library).unwrap();
            library
        });
        self.launch(case).env("LD_PRELOAD", &*LIBRARY)
    }

    pub fn launch_as(&self, mut command: Command, case: &str) -> Launch {
        let streams = tempfile::tempdir().unwrap();
        command.args([self.test, "--exact", "--nocapture", "--test-threads=1"]).current_dir(&self.folder);
        command
            .env_clear()
            .env(MARK, case)
            .env("TZ", "UTC")
            .env("RLOG_LOG_FILE", "app.log")
            .env("RLOG_CONF_FILE", "app.conf");
        let stream = |name| File::create(streams.path().join(name)).unwrap();
        command.stdin(Stdio::null()).stdout(stream("out")).stderr(stream("err"));
        let prepare = || unsafe {
            libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
            // A shell starts background jobs with SIGINT ignored, and `nohup` does the same to SIGHUP.
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            libc::signal(libc::SIGHUP, libc::SIG_DFL);
            libc::dup2(1, 3);
            let null = libc::open(c"/dev/null".as_ptr(), libc::O_WRONLY | libc::O_CLOEXEC);
            libc::dup2(null, 1);
            Ok(())
        };
        unsafe { command.pre_exec(prepare) };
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
        self.command.stdout(stdout);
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
    pub fn signal(&self, signal: libc::c_int) {
        unsafe { libc::kill(self.0.id() as libc::pid_t, signal) };
    }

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

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A system program, which may be outside an ordinary user's `PATH`.
pub fn system_program(name: &str) -> Option<PathBuf> {
    let folders = ["/usr/sbin", "/usr/bin", "/sbin", "/bin", "/lib/systemd", "/usr/lib/systemd"];
    let found = folders.iter().map(|folder| Path::new(folder).join(name)).find(|path| path.exists());
    have(name, found.is_some());
    found
}

/// Whether this user may mount file systems in a namespace of its own.
pub fn may_mount() -> bool {
    let tried = Command::new("unshare").args(["--mount", "true"]).stderr(Stdio::null()).status();
    have("root, to mount a file system", tried.is_ok_and(|status| status.success()))
}

/// Whether [`Program::launch_apart`] works here.
pub fn may_go_apart() -> bool {
    may_mount() && system_program("ip").is_some()
}

pub fn is_root() -> bool {
    have("root", unsafe { libc::geteuid() } == 0)
}

/// Runs a script that must succeed, and returns what it prints.
#[track_caller]
pub fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The kernel's status page of each thread that rlog has started in this process.
pub fn rlogs_threads() -> Vec<String> {
    let statuses =
        fs::read_dir("/proc/self/task").unwrap().map(|task| read(task.unwrap().path().join("status")));
    statuses.filter(|status| status.starts_with("Name:\trlog-")).collect()
}

/// Runs `child` in a forked process, which then exits.
pub fn fork(child: impl FnOnce()) -> libc::pid_t {
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        unsafe { libc::alarm(60) };
        child();
        std::process::exit(0);
    }
    pid
}

pub fn reap(pid: libc::pid_t) {
    let mut status = -1;
    unsafe { libc::waitpid(pid, &mut status, 0) };
    assert_eq!(status, 0);
}
