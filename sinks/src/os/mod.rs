//! Everything that differs between operating systems, behind safe functions.

#[cfg(not(any(unix, windows)))]
mod bare;
#[cfg(not(unix))]
mod forkless;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

#[cfg(not(any(unix, windows)))]
pub use bare::*;
#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;

static FORK_EPOCH: AtomicU32 = AtomicU32::new(0);

static THREADS: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static THREAD_ID: Cell<u32> = const { Cell::new(0) };
    static THREAD_NUMBER: Cell<u32> = const { Cell::new(0) };
}

/// One of the two standard output streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Stdout,
    Stderr,
}

/// What a signal means for the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(unix), allow(dead_code))]
pub enum Signal {
    /// A request to stop that the program does not handle, with the signal's number.
    Stop(i32),
    /// The process ends when the hook returns.
    Crash,
    /// A handler of the program's may keep the process alive.
    Survivable,
    /// An earlier handler runs next. If that is Rust's, it ends the process with no further call of the hook.
    StackOverflow,
    /// That handler has returned instead.
    Recovered,
}

/// Runs in a signal handler. Returns whether it drains; it must then end a [`Signal::Stop`] by [`end_by_signal`].
pub type SignalHook = fn(Signal) -> bool;

/// What makes a file the same file under another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: u64,
    /// 0 where the file system has none.
    pub inode: u64,
}

/// What came of trying to lock a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    Locked,
    /// Someone else has the lock.
    Busy,
    /// The system cannot say, so someone else may be using the file.
    Unknown,
}

/// The identity of what `path` leads to.
pub fn id_at(path: impl AsRef<std::path::Path>) -> Option<FileId> {
    status(path.as_ref()).ok().map(|(_, id)| id)
}

/// The folder that absolute paths start from. After a `chroot` they name other files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root(Option<FileId>);

impl Root {
    /// The process's root now.
    pub fn current() -> Self {
        // Elsewhere `/` moves with the working directory's drive.
        Self(if cfg!(unix) { id_at("/") } else { None })
    }

    /// Whether the process has another by now.
    pub fn has_changed(self) -> bool {
        self != Self::current()
    }
}

/// How many forks lie between the first process and this one.
#[inline]
pub fn fork_epoch() -> u32 {
    FORK_EPOCH.load(Relaxed)
}

/// Notes that this process is a new child. Its only thread is the caller.
pub fn enter_child() {
    FORK_EPOCH.fetch_add(1, Relaxed);
    THREAD_ID.set(0);
}

/// The calling thread's id.
#[inline]
pub fn thread_id() -> u32 {
    if THREAD_ID.get() == 0 {
        meet_thread();
    }
    THREAD_ID.get()
}

#[cold]
fn meet_thread() {
    THREAD_NUMBER.set(THREADS.fetch_add(1, Relaxed));
    THREAD_ID.set(new_thread_id());
}

/// How many threads had made a record before the calling one made its first.
pub fn thread_number() -> u32 {
    thread_id();
    THREAD_NUMBER.get()
}

/// The number that the next new thread gets.
pub fn next_thread_number() -> u32 {
    THREADS.load(Relaxed)
}

#[cfg(not(target_os = "linux"))]
fn new_thread_id() -> u32 {
    THREAD_NUMBER.get().wrapping_add(1)
}

/// `time` as nanoseconds since the Unix epoch, clamped to what an `i64` holds.
pub fn nanos_since_epoch(time: SystemTime) -> i64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos().try_into().unwrap_or(i64::MAX),
        Err(before) => i64::try_from(before.duration().as_nanos()).map_or(i64::MIN, |nanos| -nanos),
    }
}

/// The executable's file name less `.exe`, `.bin` or `.app`.
pub fn program_name() -> String {
    let path = std::env::current_exe()
        .ok()
        .or_else(|| std::env::args_os().next().map(Into::into))
        .unwrap_or_default();
    let name = path.file_name().map_or("program".into(), |name| name.to_string_lossy());
    // Linux adds this once the executable has been replaced, as by an upgrade.
    let name = name.strip_suffix(" (deleted)").unwrap_or(&name);
    [".exe", ".bin", ".app"].iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(name).to_owned()
}
