//! What one child process measures, and what it reports.

use std::fmt::Debug;

macro_rules! listed {
    ($(#[$meta:meta])* $name:ident { $($variant:ident $label:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),+ }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label),+ }
            }
        }
    };
}

listed! {
    /// A logger with its set-up, or a limit to compare with.
    Subject {
        Rlog "rlog",
        RlogService "rlog, service preset",
        RlogServiceBare "the service preset with its three defaults off",
        RlogFieldsBare "the service preset with its three defaults off, four fields",
        RlogCrashSafe "rlog, crash-safe",
        RlogChild "rlog, child logger",
        RlogSharedSite "rlog, two named loggers at one site",
        RlogViaLog "rlog, through `log`",
        RlogViaTracing "rlog, through `tracing`",
        RlogJson "rlog, JSON",
        RlogJsonInSpan "rlog, JSON, through `tracing`",
        RlogInContext "rlog, in a context of three fields",
        RlogErrorsLog "the service preset with an `errors.log`",
        RlogRateLimit "the service preset with a rate limit that is not reached",
        RlogFields "the service preset, four fields",
        RlogRedactingNone "four fields, five redaction globs, no match",
        RlogRedactingOne "four fields, five redaction globs, one match",
        RlogOtlp "rlog, gzip",
        RlogDeadCollector "the service preset with a dead collector",
        OtelSdk "OpenTelemetry SDK, gzip",
        OtelSdkPlain "OpenTelemetry SDK, not compressed",
        Floor "floor: clock and `core::fmt`",
        Device "device: `write` alone",
        Spdlog "spdlog-rs, buffered",
        SpdlogAsync "spdlog-rs, async",
        SpdlogViaLog "spdlog-rs, through `log`",
        Tracing "tracing-appender",
        TracingBuffered "tracing-subscriber, buffered",
        TracingJson "tracing-appender, JSON",
        TracingJsonInSpan "tracing-appender, JSON",
        Flexi "flexi_logger",
        Log4rs "log4rs",
        Inqjet "inqjet",
        InqjetViaLog "inqjet, through `log`",
        Ticklog "ticklog",
    }
}

listed! {
    /// The message.
    Shape {
        Request "the usual message",
        Constant "a constant message",
        Captures "inline captures",
        Floats "two floats",
        Kilobyte "a 1 KB message",
        Mixed "200 call sites",
    }
}

listed! {
    /// How the calls are made.
    Load {
        Flood "as fast as they go",
        Bursts "bursts of 20",
        Sparse "one each millisecond",
        Trickle "one each millisecond for two minutes",
        Start "the start and one call",
        Filtered "filtered out",
    }
}

impl Subject {
    /// If it is the service preset, what its conf file has beside the level rules.
    pub fn conf(self) -> Option<&'static str> {
        Some(match self {
            Self::RlogService | Self::RlogFields => "",
            Self::RlogServiceBare | Self::RlogFieldsBare => {
                "RLOG_CRASH_SAFE = no\nRLOG_REDACT_DEFAULTS = no\nRLOG_SIGNALS = no\n"
            }
            Self::RlogErrorsLog => "RLOG_OUTPUT_ERRORS_TO = errors.log\nRLOG_OUTPUT_ERRORS_LEVEL = ERROR\n",
            // The case adds the port of a socket of its own, on which nobody listens.
            Self::RlogDeadCollector => "RLOG_SHIP_TO = otlp+http://127.0.0.1:",
            Self::RlogRateLimit => "RLOG_RATE_LIMIT = 1000000000/s\n",
            Self::RlogRedactingNone => "RLOG_REDACT = password,*token,*secret*,authorization,api_key\n",
            Self::RlogRedactingOne => "RLOG_REDACT = password,*token,*secret*,authorization,user\n",
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Case {
    pub subject: Subject,
    pub shape: Shape,
    pub load: Load,
    pub threads: u64,
    pub records: u64,
}

impl Case {
    pub fn new(subject: Subject, load: Load) -> Self {
        let records = match load {
            Load::Flood => 2_000_000,
            Load::Bursts => 40_000,
            Load::Sparse => 500,
            Load::Trickle => 110_000,
            Load::Start => 1,
            Load::Filtered => 400_000_000,
        };
        Self { subject, shape: Shape::Request, load, threads: 1, records }
    }

    /// How many lines it must leave in its files.
    pub fn lines(self) -> u64 {
        match self.subject {
            _ if self.load == Load::Filtered => 0,
            Subject::Floor | Subject::RlogOtlp | Subject::OtelSdk | Subject::OtelSdkPlain => 0,
            preset if preset.conf().is_some() => self.records + 1,
            _ => self.records,
        }
    }

    pub fn to_arguments(self) -> [String; 5] {
        let Self { subject, shape, load, threads, records } = self;
        [&subject as &dyn Debug, &shape, &load, &threads, &records].map(|part| format!("{part:?}"))
    }

    pub fn from_arguments(arguments: &[String]) -> Option<Self> {
        fn named<T: Copy + Debug>(all: &[T], name: &str) -> Option<T> {
            all.iter().copied().find(|choice| format!("{choice:?}") == name)
        }
        let [subject, shape, load, threads, records] = arguments else { return None };
        Some(Self {
            subject: named(Subject::ALL, subject)?,
            shape: named(Shape::ALL, shape)?,
            load: named(Load::ALL, load)?,
            threads: threads.parse().ok()?,
            records: records.parse().ok()?,
        })
    }
}

/// The figures of one run. Times are in nanoseconds for each record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    /// From the first call until the last record is in the file.
    pub wall: f64,
    pub cpu: f64,
    pub p50: f64,
    pub p99: f64,
    pub slowest: f64,
    pub peak_megabytes: f64,
}

impl Figures {
    pub fn millions_per_second(self) -> f64 {
        1000.0 / self.wall
    }

    pub fn to_array(self) -> [f64; 6] {
        [self.wall, self.cpu, self.p50, self.p99, self.slowest, self.peak_megabytes]
    }

    pub fn from_array([wall, cpu, p50, p99, slowest, peak_megabytes]: [f64; 6]) -> Self {
        Self { wall, cpu, p50, p99, slowest, peak_megabytes }
    }
}

/// The value below which `share` of `samples` lie.
pub fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get((samples.len() as f64 * share) as usize).copied().unwrap_or(0.0)
}
