//! Numbered records, and the checks that none is missing, repeated or out of order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{fs, io, thread};

use rlog::sinks::{BufferedSink, FileSink, FileSinkBuilder, FnSink, LogSink, MemorySink};
use rlog::{Format, Level, Logger, Record};

use crate::child::read;

/// Logs `<source:number>` for each number.
pub fn log_numbered(logger: &Logger, source: u64, numbers: Range<u64>) {
    numbers.for_each(|number| rlog::info!(logger: logger, "<{source}:{number}>"));
}

pub fn log_from_threads(logger: &Logger, threads: u64, each: u64) {
    thread::scope(|scope| {
        (0..threads).for_each(|source| drop(scope.spawn(move || log_numbered(logger, source, 0..each))))
    });
}

/// The numbers that `text` holds from each source, in its order.
pub fn numbers(text: &str) -> BTreeMap<u64, Vec<u64>> {
    let mut found = BTreeMap::<_, Vec<_>>::new();
    let marks = text.lines().filter_map(|line| line.rsplit_once('<')?.1.split_once('>')?.0.split_once(':'));
    for (source, number) in marks {
        found.entry(source.parse().unwrap()).or_default().push(number.parse().unwrap());
    }
    found
}

pub fn count(text: &str) -> u64 {
    numbers(text).values().map(|numbers| numbers.len() as u64).sum()
}

#[track_caller]
pub fn assert_complete(text: &str, sources: u64, each: u64) {
    let found = numbers(text);
    assert_eq!(found.len() as u64, sources, "sources");
    for (source, numbers) in found {
        let wrong = numbers.iter().zip(0..).find(|(found, expected)| **found != *expected);
        assert_eq!(
            (wrong, numbers.len() as u64),
            (None, each),
            "(found, expected) and count for source {source}"
        );
    }
}

/// The sum of the loss notices in `text`.
pub fn announced(text: &str) -> u64 {
    text.lines().filter_map(|line| line.split_once("dropped=")?.1.parse::<u64>().ok()).sum()
}

/// The text of each generation of `app.log`, oldest first.
pub fn generations(folder: impl AsRef<Path>) -> Vec<String> {
    let number = |name: &str| match name.trim_end_matches(".gz") {
        "app.log" => Some(0),
        name => name.strip_prefix("app.")?.strip_suffix(".log")?.parse::<u32>().ok(),
    };
    let files: BTreeMap<_, _> =
        names(&folder).into_iter().filter_map(|name| Some((number(&name)?, name))).collect();
    let text = |name: &String| match folder.as_ref().join(name) {
        path if name.ends_with(".gz") => {
            io::read_to_string(flate2::read::GzDecoder::new(fs::File::open(path).unwrap())).unwrap()
        }
        path => read(path),
    };
    files.values().rev().map(text).collect()
}

pub fn names(folder: impl AsRef<Path>) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

pub fn pattern(text: &str) -> Format {
    text.parse().unwrap()
}

/// `app.log` in `folder`, with lines that hold only the message and the fields.
pub fn bare_file(folder: impl AsRef<Path>) -> FileSinkBuilder {
    FileSink::builder(folder.as_ref().join("app.log")).format(pattern("{message} {fields}"))
}

pub fn say(sink: &impl LogSink, message: &str) {
    sink.log(&Record::now(Level::Info, message)).unwrap();
}

pub fn hang() -> ! {
    loop {
        thread::park()
    }
}

pub fn memory_logger() -> (Logger, MemorySink) {
    let memory = MemorySink::new();
    (Logger::new(memory.clone()), memory)
}

/// What a memory sink holds, as lines of one format.
pub fn text_of(memory: &MemorySink, format: &str) -> String {
    let (mut encoder, mut bytes) = (rlog::format::Layout::new(pattern(format)).encoder(), Vec::new());
    memory.records().iter().for_each(|record| encoder.encode(&record.as_record(), &mut bytes));
    String::from_utf8(bytes).unwrap()
}

/// Passes records on to `memory`, one in `pace`.
pub fn paced(memory: &MemorySink, pace: Duration) -> BufferedSink {
    let memory = memory.clone();
    BufferedSink::new(FnSink::new(move |record| {
        thread::sleep(pace);
        memory.log(record)
    }))
}

/// A sink that takes nothing until it is opened.
#[derive(Clone, Default)]
pub struct Valve {
    open: Arc<(Mutex<bool>, Condvar)>,
    pub memory: MemorySink,
}

impl Valve {
    pub fn open(&self) {
        *self.open.0.lock().unwrap() = true;
        self.open.1.notify_all();
    }
}

impl LogSink for Valve {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        drop(self.open.1.wait_while(self.open.0.lock().unwrap(), |open| !*open));
        self.memory.log(record)
    }
}

/// Keeps messages until it is flushed, and then has them all in the file `flushed`.
#[derive(Default)]
pub struct Buffering(Mutex<String>);

impl LogSink for Buffering {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0.lock().unwrap().extend([record.message(), "\n"]);
        Ok(())
    }

    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }

    /// The file is replaced whole, since the process may end in the middle of a flush.
    fn flush(&self) -> io::Result<()> {
        let messages = self.0.lock().unwrap();
        fs::write("flushing", &*messages)?;
        fs::rename("flushing", "flushed")
    }
}

type Hook = Box<dyn Fn(&str) -> io::Result<()> + Send + Sync>;

/// A sink whose methods, `drop` among them, do nothing but call a closure with their name.
pub struct Hooked(Hook);

pub fn in_each_method(hook: impl Fn(&str) -> io::Result<()> + Send + Sync + 'static) -> Hooked {
    Hooked(Box::new(hook))
}

/// Does something the first time that `method` is called.
pub fn once_in(method: &str, action: impl FnOnce() -> io::Result<()> + Send + 'static) -> Hooked {
    let (method, action) = (method.to_owned(), Mutex::new(Some(action)));
    in_each_method(move |entered| {
        let action = action.lock().unwrap().take_if(|_| method == entered);
        action.map_or(Ok(()), |action| action())
    })
}

pub fn failing_in(method: &str) -> Hooked {
    once_in(method, || Err(io::Error::other("refused")))
}

/// Sets an error handler that does something for the first error only.
pub fn on_first_error(action: impl FnOnce() + Send + 'static) {
    let action = Mutex::new(Some(action));
    rlog::set_error_handler(move |_| {
        let action = action.lock().unwrap().take();
        action.into_iter().for_each(|action| action());
    });
}

impl LogSink for Hooked {
    fn log(&self, _: &Record<'_>) -> io::Result<()> {
        self.0("log")
    }
    fn flush(&self) -> io::Result<()> {
        self.0("flush")
    }
    fn close(&self) -> io::Result<()> {
        self.0("close")
    }
    fn reopen(&self) -> io::Result<()> {
        self.0("reopen")
    }
    fn dropped(&self) -> u64 {
        self.0("dropped").map_or(1, |()| 0)
    }
}

impl Drop for Hooked {
    fn drop(&mut self) {
        let _ = self.0("drop");
    }
}
