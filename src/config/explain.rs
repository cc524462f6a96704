//! Tells where each setting comes from, and why it has no effect if it has none.

use std::fmt;

use rlog_sinks::internal::{CrashSafety, check_spool_place, masking::REDACTED};
use rlog_sinks::{Address, Error, Level};

use super::output::{Destination, Key, OWN};
use super::roster::{Absence, Replaced, Roster};
use super::rules::Threshold;
use super::settings::{Setting, Settings};
use super::slot::Source;
use super::values::Stream;
use crate::table::Table;

/// One setting as it is in force, from [`Config::explain`](crate::Config::explain).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InForce {
    /// The setting's name, such as `RLOG_LOG_LEVEL`.
    pub name: &'static str,
    /// Its value as it was written, less any secret; `None` if nothing sets it.
    pub value: Option<String>,
    /// What set it.
    pub source: Source,
    /// Why it has no effect, if it is set in vain.
    pub ignored: Option<String>,
}

impl fmt::Display for InForce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(value) = &self.value else { return write!(f, "{} is not set", self.name) };
        write!(f, "{} = {value} ({})", self.name, self.source)?;
        if let Some(reason) = &self.ignored {
            write!(f, " has no effect: {reason}")?;
        }
        Ok(())
    }
}

/// What only a running logger knows about its settings.
#[derive(Clone, Debug, Default)]
pub struct Running {
    pub replaced: Replaced,
    /// Why the main file's queue is in memory, if it was to be crash-safe.
    pub why_no_spool: Option<Error>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    File,
    Console,
    Collector,
    Writer,
}

impl Kind {
    fn of(destination: &Destination) -> Self {
        match destination {
            Destination::File(_) => Self::File,
            Destination::Console(_) => Self::Console,
            Destination::Collector(_) => Self::Collector,
        }
    }
}

/// The destinations that take a setting from the main ones; none if it is not about destinations.
fn users(setting: Setting) -> &'static [Kind] {
    use Setting::*;
    match setting {
        MaxBytes | Generations | Rotate | Compress | MaxAge | MaxTotalBytes | CrashSafe | File
        | FlightRecorder => &[Kind::File],
        Overflow => &[Kind::File, Kind::Console],
        FileFormatter => &[Kind::File, Kind::Writer],
        ConsoleFormatter | ConsoleLevel | Stream => &[Kind::Console],
        Formatter | CallerInfo | ThreadId | TimeFormat | NoTime => &[Kind::File, Kind::Console, Kind::Writer],
        ShipTo | TlsCa | TlsCert | TlsKey => &[Kind::Collector],
        LogLevel | TraceLevel | RustLog | Suppress | ConfFile | CheckInterval | SpanLevel | SpanTimes
        | Fields | Redact | RedactDefaults | RateLimit | Signals => &[],
    }
}

/// The main settings, and then those of each output that are set.
pub fn explain(mut settings: Settings, running: &Running) -> Vec<InForce> {
    hide_secret_fields(&mut settings);
    let (settings, replaced) = (&settings, running.replaced);
    let roster = Roster::of(settings, replaced);
    let main = Setting::ALL.iter().map(|&setting| {
        let why = || why_ignored(setting, settings, replaced, &roster);
        let found = in_force(setting.name(), settings.written(setting), why);
        InForce { ignored: found.ignored.or_else(|| why_overruled(setting, settings, running)), ..found }
    });
    let mut all: Vec<_> = main.collect();
    for (name, output) in &settings.outputs {
        let absence = roster.absent.iter().find(|(other, _)| *other == name).map(|(_, absence)| absence);
        let why_not = || absence.filter(|absence| **absence != Absence::Off).map(Absence::to_string);
        all.push(in_force(interned(&Key::To(name.clone())), output.to.written(), why_not));
        for setting in OWN.into_iter().filter(|&setting| output.own.written(setting).is_some()) {
            let misplaced = match (users(setting), output.to.value()) {
                ([Kind::File], to) if to.map(Kind::of) != Some(Kind::File) => {
                    Some("the output is not a file")
                }
                ([Kind::Collector], to) if !to.is_some_and(is_tls) => Some("the output does not use TLS"),
                _ => None,
            };
            let why = || absence.map(Absence::to_string).or(misplaced.map(String::from));
            all.push(in_force(interned(&Key::Own(name.clone(), setting)), output.own.written(setting), why));
        }
    }
    all
}

/// Shows `RLOG_FIELDS` as records have them. What was refused of it may hold a secret too.
fn hide_secret_fields(settings: &mut Settings) {
    let (secrets, is_partial) = (settings.secrets().unwrap_or_default(), settings.fields.is_partial());
    let is_secret = |key: &str| secrets.covers_key(key.as_bytes());
    settings.fields.edit(|fields, text| {
        if is_partial || fields.iter().any(|(key, _)| is_secret(key)) {
            let pair = |(key, value): &(String, String)| match value {
                _ if is_secret(key) => format!("{key}={REDACTED}"),
                _ if value.contains(',') => format!("{key}=\"{value}\""),
                _ => format!("{key}={value}"),
            };
            *text = Vec::from_iter(fields.iter().map(pair)).join(",");
        }
    });
}

/// Why a setting does not apply though it has a destination to apply to. That may be a preset's too.
fn why_overruled(setting: Setting, settings: &Settings, running: &Running) -> Option<String> {
    let file = settings.main_file().filter(|_| running.replaced == Replaced::Nothing)?;
    match setting {
        Setting::CrashSafe if settings.crash_safe.get() == Some(true) => {
            let safety =
                if settings.crash_safe.is_preset() { CrashSafety::WhereSafe } else { CrashSafety::Required };
            let cause = running.why_no_spool.clone().or_else(|| check_spool_place(file, safety).err())?;
            Some(format!("the queue is in memory, because {cause}"))
        }
        Setting::Generations if settings.generations.source() == Some(&Source::Preset) => {
            let limit = [Setting::MaxAge, Setting::MaxTotalBytes]
                .into_iter()
                .find(|&it| settings.written(it).is_some())?;
            Some(format!("{} decides how many files are kept", limit.name()))
        }
        Setting::Stream
            if settings.stream.get() != Some(Stream::None) && settings.console_stream().is_none() =>
        {
            Some("the main file is that stream".into())
        }
        _ => None,
    }
}

fn is_tls(destination: &Destination) -> bool {
    matches!(destination, Destination::Collector(address) if address.is_tls())
}

fn in_force(
    name: &'static str,
    written: Option<(&str, &Source)>,
    why_ignored: impl FnOnce() -> Option<String>,
) -> InForce {
    let source = written.map_or(Source::Preset, |(_, source)| source.clone());
    let ignored = (source != Source::Preset).then(why_ignored).flatten();
    InForce { name, value: written.map(|(text, _)| text.into()), source, ignored }
}

/// Each name is kept once, for good, because [`InForce::name`] is static.
fn interned(key: &Key) -> &'static str {
    static NAMES: Table<String> = Table::new();
    let name = key.to_string();
    NAMES.get_or_insert(&name, |known| *known == name, || name.clone())
}

fn why_ignored(
    setting: Setting,
    settings: &Settings,
    replaced: Replaced,
    roster: &Roster<'_>,
) -> Option<String> {
    use Setting::*;
    let is_muted = setting != ConsoleLevel && settings.console_level.get() == Some(Threshold::NONE);
    let has_console = !is_muted && settings.console_stream().is_some();
    let main = match replaced {
        Replaced::Nothing => [settings.main_file().map(|_| Kind::File), has_console.then_some(Kind::Console)],
        _ => [Some(Kind::Writer), None],
    };
    let main = main.into_iter().flatten().filter(|&kind| (setting, kind) != (Overflow, Kind::Console));
    let inherits = |own: &Settings| match setting {
        FileFormatter | ConsoleFormatter => own.written(Formatter).is_none(),
        _ => OWN.contains(&setting) && own.written(setting).is_none(),
    };
    let named =
        roster.running.iter().filter(|(.., output)| inherits(&output.own)).map(|(_, to, _)| Kind::of(to));
    let mut using = main.chain(named).filter(|kind| users(setting).contains(kind)).peekable();
    let has_own_format = |kind| {
        settings.written(if kind == Kind::Console { ConsoleFormatter } else { FileFormatter }).is_some()
    };
    Some(String::from(match setting {
        RustLog if !settings.log_level.is_preset() => "RLOG_LOG_LEVEL is set",
        SpanLevel | SpanTimes if !cfg!(feature = "tracing") => {
            "this program was built without rlog's feature `tracing`"
        }
        _ if users(setting).is_empty() => return None,
        _ if replaced == Replaced::Everything => return Some(Absence::Replaced.to_string()),
        ShipTo => return None,
        TlsCa | TlsCert | TlsKey => {
            let is_used = settings.ship_to.value().is_some_and(Address::is_tls)
                || roster.running.iter().any(|(_, to, output)| inherits(&output.own) && is_tls(to));
            return (!is_used).then(|| "no collector's address that uses TLS takes it".into());
        }
        _ if using.peek().is_none() && replaced == Replaced::StreamAndFile => {
            "the program has put a writer in the place of the stream and the file"
        }
        Stream => return None,
        _ if using.peek().is_none() => match users(setting) {
            _ if setting == FlightRecorder => "there is no main file",
            [Kind::Console] => "no console uses it",
            [.., Kind::Console, Kind::Writer] => "no file or console uses it",
            _ => "no file uses it",
        },
        FlightRecorder
            if settings.levels().is_some_and(|rules| rules.least_verbose().shows(Level::Debug)) =>
        {
            "the rules hide no DEBUG record"
        }
        ThreadId if settings.caller_info.get() == Some(false) && settings.outputs.is_empty() => {
            "RLOG_CALLER_INFO is off"
        }
        Formatter if using.all(has_own_format) => {
            "RLOG_FILE_FORMATTER or RLOG_CONSOLE_FORMATTER takes its place"
        }
        _ => return None,
    }))
}
