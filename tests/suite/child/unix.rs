//! What the tests need of Unix.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use super::{Guarded, Launch, Program, have, read};

pub fn needed_variables() -> Vec<(OsString, OsString)> {
    Vec::new()
}

pub(super) fn set_stdout(command: &mut Command, stdout: Stdio) {
    command.stdout(stdout);
}

/// Has the child's stdout wait on descriptor 3 while the harness prints its heading.
pub(super) fn prepare(command: &mut Command) {
    let prepare = || unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        // A shell starts background jobs with SIGINT and SIGQUIT ignored, and `nohup` does the same to SIGHUP.
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        libc::signal(libc::SIGQUIT, libc::SIG_DFL);
        libc::signal(libc::SIGHUP, libc::SIG_DFL);
        libc::dup2(1, 3);
        let null = libc::open(c"/dev/null".as_ptr(), libc::O_WRONLY | libc::O_CLOEXEC);
        libc::dup2(null, 1);
        Ok(())
    };
    unsafe { command.pre_exec(prepare) };
}

pub(super) fn take_stdout() {
    unsafe { libc::dup2(3, 1) };
    unsafe { libc::close(3) };
}

/// Ends the process well, and runs no exit hook.
pub fn exit_at_once() -> ! {
    unsafe { libc::_exit(0) }
}

pub fn kill_self() {
    unsafe { libc::raise(libc::SIGKILL) };
}

impl Program {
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
}

impl Guarded {
    pub fn signal(&self, signal: libc::c_int) {
        unsafe { libc::kill(self.0.id() as libc::pid_t, signal) };
    }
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

/// Has `action` called by an exit handler that runs after rlog's. It must come before any use of rlog.
pub fn after_the_drain(action: fn()) {
    static ACTION: std::sync::OnceLock<fn()> = std::sync::OnceLock::new();
    extern "C" fn handler() {
        ACTION.wait()();
    }
    ACTION.set(action).unwrap();
    unsafe { libc::atexit(handler) };
}
