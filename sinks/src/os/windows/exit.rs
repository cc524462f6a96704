//! The hooks at the end of the process.
//!
//! A `main` that returns runs the C runtime's exit handlers. `std::process::exit` does not: it calls
//! `ExitProcess`, which kills the writers wherever they are before it tells anyone. So this module's own
//! import of that function is pointed at one that drains first. No other module is touched.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr, thread};

use windows_sys::Win32::System::Console::{CTRL_CLOSE_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::Diagnostics::Debug::IMAGE_DIRECTORY_ENTRY_IAT;
#[cfg(target_pointer_width = "32")]
use windows_sys::Win32::System::Diagnostics::Debug::IMAGE_NT_HEADERS32 as ImageHeaders;
#[cfg(target_pointer_width = "64")]
use windows_sys::Win32::System::Diagnostics::Debug::IMAGE_NT_HEADERS64 as ImageHeaders;
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW,
    GetModuleHandleW, GetProcAddress,
};
use windows_sys::Win32::System::Memory::{PAGE_READWRITE, VirtualProtect};
use windows_sys::Win32::System::SystemServices::IMAGE_DOS_HEADER;
use windows_sys::Win32::System::Threading::GetCurrentThreadId;
use windows_sys::core::{BOOL, PCSTR, PCWSTR, s, w};

use super::try_write_stderr;
use crate::os::{Signal, SignalHook};

type ExitProcess = unsafe extern "system" fn(u32) -> !;
type IsShuttingDown = extern "system" fn() -> u8;

/// How long the first thread to exit has, once it has drained, before another may end the process.
/// Not for ever, since an exit handler of the program's may be waiting for that other thread.
const HEAD_START: Duration = Duration::from_secs(5);

static AT_EXIT: OnceLock<extern "C" fn()> = OnceLock::new();
static EXIT_PROCESS: OnceLock<ExitProcess> = OnceLock::new();
/// Looked up beforehand: that takes the loader's lock, which a thread that waits in [`drain`] may hold.
static IS_SHUTTING_DOWN: OnceLock<IsShuttingDown> = OnceLock::new();
static ON_CONSOLE_EVENT: OnceLock<SignalHook> = OnceLock::new();

unsafe extern "C" {
    safe fn atexit(hook: extern "C" fn()) -> c_int;
}

/// Nothing forks, so only the first is used.
pub fn install_hooks(at_exit: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {
    let _ = AT_EXIT.set(at_exit);
    if let Some(function) = exported(w!("ntdll.dll"), s!("RtlDllShutdownInProgress")) {
        // SAFETY: this is the function's documented signature, and it only reads a flag.
        let _ = IS_SHUTTING_DOWN.set(unsafe { mem::transmute::<usize, IsShuttingDown>(function) });
    }
    atexit(drain);
    if own_module().and_then(divert_exit_process).is_none() {
        try_write_stderr(
            b"rlog: process::exit cannot be made to drain the queues here; call close() before it\n",
        );
    }
}

/// A second thread that exits drains too, for it may hold records or a queue. Then it waits, or it would
/// kill the first in its drain and replace its status.
extern "C" fn drain() {
    static FIRST: OnceLock<u32> = OnceLock::new();
    static DRAINED: OnceLock<()> = OnceLock::new();
    let Some(at_exit) = AT_EXIT.get().filter(|_| !are_threads_gone()) else { return };
    // SAFETY: the call takes nothing and cannot fail.
    let this_thread = unsafe { GetCurrentThreadId() };
    let is_first = *FIRST.get_or_init(|| this_thread) == this_thread;
    at_exit();
    if is_first {
        let _ = DRAINED.set(());
    } else {
        DRAINED.wait();
        thread::sleep(HEAD_START);
    }
}

/// Whether `ExitProcess` has killed all other threads. A DLL's exit handlers and this thread's destructors run after that.
pub fn are_threads_gone() -> bool {
    IS_SHUTTING_DOWN.get().is_some_and(|is_shutting_down| is_shutting_down() != 0)
}

extern "system" fn drain_and_exit(status: u32) -> ! {
    drain();
    // SAFETY: it is the system's `ExitProcess`, which was noted before this could be called.
    unsafe { EXIT_PROCESS.wait()(status) }
}

/// The address of a function of a system library that every process has loaded.
fn exported(library: PCWSTR, name: PCSTR) -> Option<usize> {
    // SAFETY: both names are literals that end in NUL.
    unsafe { GetProcAddress(GetModuleHandleW(library), name) }.map(|function| function as usize)
}

/// Where the program or DLL that holds rlog is mapped. It stays so, since hooks and threads outlive any call.
fn own_module() -> Option<*mut c_void> {
    let (flags, mut module) =
        (GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN, ptr::null_mut());
    // SAFETY: with this flag the second argument is any address in the module, and is not read.
    (unsafe { GetModuleHandleExW(flags, (&raw const AT_EXIT).cast(), &mut module) } != 0).then_some(module)
}

/// `None` if the import cannot be found or changed, as when `std` is in a DLL of its own.
fn divert_exit_process(module: *mut c_void) -> Option<()> {
    let original = exported(w!("kernel32.dll"), s!("ExitProcess"))?;
    // SAFETY: that is the signature of `ExitProcess`.
    let _ = EXIT_PROCESS.set(unsafe { mem::transmute::<usize, ExitProcess>(original) });
    // SAFETY: the loader has checked the headers of a module that it mapped. They give the place of
    // the import address table, an aligned array of addresses inside the module.
    let imports = unsafe {
        let offset = module.cast::<IMAGE_DOS_HEADER>().read_unaligned().e_lfanew;
        let headers = module.byte_offset(offset as isize).cast::<ImageHeaders>().read_unaligned();
        let table = headers.OptionalHeader.DataDirectory[usize::from(IMAGE_DIRECTORY_ENTRY_IAT)];
        let first = module.byte_add(table.VirtualAddress as usize).cast::<usize>();
        (0..table.Size as usize / size_of::<usize>()).map(move |index| first.add(index))
    };
    // So that the linker keeps the import even in a program that never calls it.
    std::hint::black_box(std::process::exit as fn(i32) -> !);
    let mut outcome = None;
    for import in imports {
        let mut protection = 0;
        // SAFETY: the entry is writable for the one store, which a thread that calls through it sees whole.
        unsafe {
            if import.read_volatile() == original {
                super::checked(VirtualProtect(
                    import.cast(),
                    size_of::<usize>(),
                    PAGE_READWRITE,
                    &mut protection,
                ))
                .ok()?;
                AtomicUsize::from_ptr(import).store(drain_and_exit as ExitProcess as usize, SeqCst);
                VirtualProtect(import.cast(), size_of::<usize>(), protection, &mut protection);
                outcome = Some(());
            }
        }
    }
    outcome
}

/// Has `hook` called on Ctrl-C, Ctrl-Break and the end of the console, unless a later handler takes the event.
pub fn catch_fatal_signals(hook: SignalHook) {
    extern "system" fn handle(event: u32) -> BOOL {
        static IS_DRAINING: AtomicBool = AtomicBool::new(false);
        let Some(hook) = ON_CONSOLE_EVENT.get() else { return 0 };
        if event == CTRL_CLOSE_EVENT {
            hook(Signal::Crash);
        } else if !IS_DRAINING.swap(true, SeqCst) {
            // An earlier handler of the program's comes next. A second Ctrl-C goes straight to that.
            hook(Signal::Survivable);
            IS_DRAINING.store(false, SeqCst);
        }
        0
    }
    let _ = ON_CONSOLE_EVENT.set(hook);
    // SAFETY: `handle` is a safe function that lives as long as the program.
    unsafe { SetConsoleCtrlHandler(Some(handle), 1) };
}
