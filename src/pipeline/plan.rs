//! The one place that turns settings into plans for sinks.

use rlog_sinks::internal::CrashSafety;
use rlog_sinks::{Address, Format, Layout, Level, Naming};

use super::destination::{FilePlan, Header, IfUnopenable, Plan, Queue, TlsFiles};
use crate::config::{Destination, OutputName, PresetOptions, Replaced, Roster, Settings, Source, Stream};
use crate::selection::Selection;

/// One of a logger's outputs.
#[derive(Clone)]
pub struct Entry {
    pub plan: Plan,
    /// `None` unless it is a named output.
    pub name: Option<OutputName>,
    /// `None` if it goes by the main rules.
    pub rules: Option<Selection>,
    /// The lowest level that it takes, if it takes any. It is no part of the plan, so a change keeps the queue.
    pub threshold: Option<Level>,
    /// Whether the program has given its destination, and not an operator or the preset.
    pub is_from_code: bool,
}

impl Entry {
    pub fn unnamed(plan: Plan) -> Self {
        Self { plan, name: None, rules: None, threshold: Some(Level::Trace), is_from_code: false }
    }

    /// Whether it is an operator's addition, which the program does not fail for.
    pub fn is_optional(&self) -> bool {
        self.name.is_some() && !self.is_from_code
    }

    /// What happens if its file cannot be opened, where `usual` holds for the logger.
    pub fn if_unopenable(&self, usual: IfUnopenable) -> IfUnopenable {
        match usual {
            _ if self.is_optional() => IfUnopenable::UseStderr,
            IfUnopenable::FailIfNamedInCode if !self.is_from_code => IfUnopenable::UseStderr,
            _ => usual,
        }
    }

    pub fn is_main_file(&self) -> bool {
        self.name.is_none() && matches!(self.plan, Plan::File(_))
    }

    /// Whether a logger that has a main file does not rely on it.
    pub fn is_backed_by_file(&self) -> bool {
        matches!(self.plan, Plan::Console { .. } | Plan::Collector { .. })
    }
}

/// The destinations that `settings` ask for, less those that the program has `replaced`.
/// The main file comes first.
pub fn plan(
    settings: &Settings,
    roster: &Roster<'_>,
    preset: &PresetOptions,
    header: Option<&Header>,
    replaced: Replaced,
) -> Vec<Entry> {
    let threshold = settings.console_level.get().map_or(Some(Level::Trace), |threshold| threshold.lowest());
    let stream = settings.console_stream().filter(|_| replaced == Replaced::Nothing);
    let threshold = stream.and(threshold);
    let file = settings.main_file().map(|path| FilePlan {
        header: header.cloned(),
        naming: preset.naming,
        // What the flight recorder has kept goes to no console.
        on_console_from: match settings.flight_recorder.get() {
            Some(1..) => threshold.map(|threshold| threshold.max(Level::Info)),
            _ => threshold,
        },
        ..file(path.clone(), settings, preset, file_layout(settings, &preset.file_format))
    });
    let queue = preset.queued_console.then_some(Queue::BestEffort);
    let console = stream
        .filter(|_| threshold.is_some() || queue.is_some())
        .map(|stream| Entry { threshold, ..Entry::unnamed(console(stream, settings, preset, queue)) });
    let first = match replaced {
        Replaced::Nothing => file.map(|file| Entry {
            is_from_code: settings.file.source() == Some(&Source::Call),
            ..Entry::unnamed(Plan::File(file.into()))
        }),
        Replaced::StreamAndFile => None,
        Replaced::Everything => return Vec::new(),
    };
    let collector = settings.ship_to.get().map(|address| Plan::Collector {
        tls: tls_files(&address, settings),
        address,
        layout: Format::Json.into(),
        queue: Queue::BestEffort,
    });
    let named = roster.running.iter().map(|&(name, to, output)| {
        let merged = settings.for_output(&output.own);
        let mut plan = named(to, &output.own, &merged, preset);
        if let Plan::File(file) = &mut plan {
            // With rules of its own, it may get records that the main rules keep from the console.
            let shown =
                settings.levels().filter(|_| output.own.has_rules()).map(|it| it.least_verbose().lowest());
            file.on_console_from = threshold.zip(shown.unwrap_or(threshold)).map(|(a, b)| a.max(b));
        }
        Entry {
            plan,
            name: Some(name.clone()),
            rules: output.own.has_rules().then(|| Selection::new(&merged)),
            threshold: Some(Level::Trace),
            is_from_code: output.to.source() == Some(&Source::Call),
        }
    });
    // Those with a queue come before a console that may hold the caller up.
    let last = console.into_iter().chain(collector.map(Entry::unnamed));
    first.into_iter().chain(named).chain(last).collect()
}

/// It always has a queue, so that it does not hold up the others.
fn named(to: &Destination, own: &Settings, merged: &Settings, preset: &PresetOptions) -> Plan {
    let own_queue = own.overflow.get().map(Queue::Plain);
    match to {
        Destination::File(path) => {
            Plan::File(file(path.clone(), merged, preset, file_layout(merged, &Format::Full)).into())
        }
        Destination::Console(stream) => {
            let usual = if preset.queued_console {
                Queue::BestEffort
            } else {
                Queue::Plain(merged.overflow.get().unwrap_or_default())
            };
            console(*stream, merged, preset, own_queue.or(Some(usual)))
        }
        Destination::Collector(address) => Plan::Collector {
            address: address.clone(),
            tls: tls_files(address, merged),
            layout: layout(own, own.format.get().flatten().unwrap_or(Format::Json)),
            queue: own_queue.unwrap_or(Queue::BestEffort),
        },
    }
}

fn tls_files(address: &Address, settings: &Settings) -> TlsFiles {
    if !address.is_tls() {
        return TlsFiles::default();
    }
    TlsFiles { ca: settings.tls_ca.get(), cert: settings.tls_cert.get(), key: settings.tls_key.get() }
}

fn file(path: std::path::PathBuf, settings: &Settings, preset: &PresetOptions, layout: Layout) -> FilePlan {
    FilePlan {
        path,
        layout,
        naming: Naming::Numbered,
        sync: preset.sync,
        header: None,
        max_bytes: settings.max_bytes.get(),
        generations: settings.generations.unless_preset().get(),
        period: settings.rotate.get().flatten(),
        compress: settings.compress.get().unwrap_or_default(),
        max_age: settings.max_age.get(),
        max_total_bytes: settings.max_total_bytes.get(),
        overflow: settings.overflow.get().unwrap_or_default(),
        crash_safety: match settings.crash_safe.get() {
            None | Some(false) => CrashSafety::Off,
            Some(true) if settings.crash_safe.is_preset() => CrashSafety::WhereSafe,
            Some(true) => CrashSafety::Required,
        },
        on_console_from: None,
    }
}

fn console(stream: Stream, settings: &Settings, preset: &PresetOptions, queue: Option<Queue>) -> Plan {
    let format = settings.console_format.get().or_else(|| settings.format.get()).flatten();
    let format = format.unwrap_or_else(|| preset.console_format.clone());
    let asks_for_time = settings.no_time.value().is_some() || settings.time_format.value().is_some();
    let is_timeless = preset.is_cli && format == Format::Pretty && !asks_for_time;
    let layout =
        if is_timeless { layout(settings, format).show_time(false) } else { layout(settings, format) };
    Plan::Console { stream, layout, queue, minds_closed_pipe: !preset.is_cli }
}

pub fn file_layout(settings: &Settings, usual: &Format) -> Layout {
    let format = settings.file_format.get().or_else(|| settings.format.get()).flatten();
    layout(settings, format.unwrap_or_else(|| usual.clone()))
}

fn layout(settings: &Settings, format: Format) -> Layout {
    let mut layout = Layout::new(format)
        .show_time(!settings.no_time.get().unwrap_or_default())
        .thread_id(settings.thread_id.get().unwrap_or_default());
    if let Some(caller_info) = settings.caller_info.get() {
        layout = layout.caller_info(caller_info);
    }
    if let Some(time_format) = settings.time_format.get() {
        layout = layout.time_format(time_format);
    }
    layout
}

/// The layout of the warnings that go to stderr once a logger has closed: its console's, or else its file's.
pub fn layout_after_close(settings: &Settings, entries: &[Entry]) -> Layout {
    let console = entries.iter().find_map(|entry| match &entry.plan {
        Plan::Console { layout, .. } if entry.name.is_none() && entry.threshold.is_some() => {
            Some(layout.clone())
        }
        _ => None,
    });
    console.unwrap_or_else(|| file_layout(settings, &Format::Full))
}
