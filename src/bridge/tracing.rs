//! The layer for the `tracing` crate.

use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use rlog_sinks::{Error, Fields, Level, Value};
use tracing_core::field::{Field, Visit};
use tracing_core::{Dispatch, Event, Metadata, Subscriber, span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use super::interest;
use super::sites::CallSite;
use rlog_sinks::internal::Lock;

use crate::ambient::{Around, Span};
use crate::call::Message;
use crate::{causes, logger, site};

/// Makes [`tracing_layer`] the whole of `tracing`'s global subscriber. Call it before or after a
/// preset. Calling it again does nothing.
///
/// # Errors
/// If `tracing` already has another global subscriber.
pub fn install_tracing_bridge() -> Result<(), Error> {
    static OUTCOME: OnceLock<Result<(), Error>> = OnceLock::new();
    let install = || {
        let taken =
            |_| io::Error::new(io::ErrorKind::AlreadyExists, "tracing already has another global subscriber");
        let subscriber = Dispatch::new(tracing_subscriber::registry().with(tracing_layer()));
        Ok(tracing_core::dispatcher::set_global_default(subscriber).map_err(taken)?)
    };
    Lock::as_if_held(|| OUTCOME.get_or_init(install).clone())
}

/// A layer that sends `tracing`'s events to the default logger, for a subscriber that has other layers
/// too. rlog's level rules apply to its events and spans alone, live. The fields of a span that they
/// show go onto every record inside it, from any of the three kinds of macro.
///
/// `SubscriberInitExt::init` claims the `log` crate too unless tracing-subscriber's feature
/// `tracing-log` is off, and panics if a preset has done so first. So call it before the preset, or
/// use `set_global_default` as here.
///
/// ```
/// use tracing_subscriber::layer::SubscriberExt;
///
/// let memory = rlog::sinks::MemorySink::new();
/// rlog::set_default(rlog::Logger::new(memory.clone()));
/// tracing::subscriber::set_global_default(tracing_subscriber::registry().with(rlog::tracing_layer()))?;
///
/// tracing::info_span!("request", id = 7).in_scope(|| tracing::info!("served"));
/// assert_eq!(memory.take()[0].as_record().field("id"), Some(rlog::Value::I64(7)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn tracing_layer<S>() -> impl Layer<S> + Send + Sync
where
    S: Subscriber + for<'span> LookupSpan<'span>,
{
    site::on_change(interest::rebuild);
    Bridge.with_filter(interest::Rules)
}

pub fn level(metadata: &Metadata<'_>) -> Level {
    match *metadata.level() {
        tracing_core::Level::TRACE => Level::Trace,
        tracing_core::Level::DEBUG => Level::Debug,
        tracing_core::Level::INFO => Level::Info,
        tracing_core::Level::WARN => Level::Warn,
        _ => Level::Error,
    }
}

/// Whether an event is a record of the `log` crate, whose true origin is in its fields.
pub fn is_from_log(metadata: &Metadata<'_>) -> bool {
    metadata.target() == "log" && metadata.fields().field("log.target").is_some()
}

#[derive(Debug)]
struct Bridge;

/// What rlog keeps of the span `id`, if the rules showed that when it began.
fn own<S: Subscriber + for<'span> LookupSpan<'span>>(
    id: &span::Id,
    context: &Context<'_, S>,
) -> Option<Arc<Span>> {
    context.span(id)?.extensions().get().cloned()
}

/// What rlog keeps of the span `id`, or else of the nearest span around it.
fn nearest<S: Subscriber + for<'span> LookupSpan<'span>>(
    id: Option<&span::Id>,
    context: &Context<'_, S>,
) -> Option<Arc<Span>> {
    context.span_scope(id?)?.find_map(|span| span.extensions().get().cloned())
}

fn collect(record: impl FnOnce(&mut dyn Visit)) -> Fields {
    let mut fields = Fields::new();
    record(&mut Collector { message: None, fields: &mut fields, from_log: false });
    fields
}

fn place_of<'a>(metadata: &Metadata<'a>) -> CallSite<'a> {
    CallSite {
        target: metadata.target(),
        file: metadata.file().unwrap_or_default(),
        line: metadata.line().unwrap_or(0),
    }
}

impl<S: Subscriber + for<'span> LookupSpan<'span>> Layer<S> for Bridge {
    fn on_register_dispatch(&self, subscriber: &Dispatch) {
        interest::note_subscriber(subscriber);
    }

    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        let (metadata, place) = (attributes.metadata(), place_of(attributes.metadata()));
        let parent = nearest(Some(id), &context);
        let fields = || collect(|visitor| attributes.record(visitor));
        if let Some(own) =
            Span::new([metadata.name(), place.file, place.target], level(metadata), parent, fields)
            && let Some(span) = context.span(id)
        {
            span.extensions_mut().replace(own);
        }
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        let Some((span, metadata)) = own(id, &context).zip(context.metadata(id)) else { return };
        if span.is_shown() {
            span.record(&collect(|visitor| values.record(visitor)));
        } else {
            span.forget(|key| metadata.fields().field(key).is_some_and(|field| values.contains(&field)));
        }
    }

    fn on_enter(&self, id: &span::Id, context: Context<'_, S>) {
        if let Some(span) = own(id, &context) {
            span.enter();
        }
    }

    fn on_exit(&self, id: &span::Id, context: Context<'_, S>) {
        if let Some(span) = own(id, &context) {
            span.exit();
        }
    }

    fn on_close(&self, id: span::Id, context: Context<'_, S>) {
        let Some((span, metadata)) = own(&id, &context).zip(context.metadata(&id)) else { return };
        span.close();
        if logger::default_root().times_spans() && span.is_shown() {
            place_of(metadata).log(level(metadata), Around::Span(Some(&span)), |message, fields| {
                message.format(format_args!("{} closed", metadata.name()));
                fields.push("elapsed_ms", span.started.elapsed().as_micros() as f64 / 1000.0);
            });
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let (metadata, mut origin) = (event.metadata(), LogOrigin::default());
        let from_log = is_from_log(metadata);
        let place = if from_log {
            event.record(&mut origin);
            CallSite { target: &origin.target, file: &origin.file, line: origin.line }
        } else {
            place_of(metadata)
        };
        let parent = nearest(event.parent(), &context);
        let around = if event.is_contextual() { Around::Thread } else { Around::Span(parent.as_deref()) };
        place.log(level(metadata), around, |message, fields| {
            event.record(&mut Collector { message: Some(message), fields, from_log });
        });
    }
}

struct Collector<'a> {
    /// Where the field `message` goes, for an event.
    message: Option<&'a mut Message>,
    fields: &'a mut Fields,
    from_log: bool,
}

impl Collector<'_> {
    fn push(&mut self, field: &Field, value: impl rlog_sinks::ToValue) {
        match (field.name(), &mut self.message) {
            ("message", Some(message)) => message.format(format_args!("{}", value.to_value())),
            (name, _) if self.from_log && name.starts_with("log.") => {}
            (name, _) => self.fields.push(name.strip_prefix("r#").unwrap_or(name), value),
        }
    }
}

macro_rules! record_typed {
    ($($method:ident($type:ty)),+) => {$(
        fn $method(&mut self, field: &Field, value: $type) {
            self.push(field, value);
        }
    )+};
}

impl Visit for Collector<'_> {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.push(field, format_args!("{value:?}"));
    }

    fn record_error(&mut self, field: &Field, error: &(dyn std::error::Error + 'static)) {
        self.push(field, Value::Capture(&causes::of(error)));
    }

    record_typed!(record_bool(bool), record_i64(i64), record_u64(u64), record_i128(i128), record_u128(u128));
    record_typed!(record_f64(f64), record_str(&str));
}

#[derive(Default)]
struct LogOrigin {
    target: String,
    file: String,
    line: u32,
}

impl Visit for LogOrigin {
    fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "log.target" => self.target = value.into(),
            "log.file" => self.file = value.into(),
            _ => {}
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        if field.name() == "log.line" {
            self.line = value.try_into().unwrap_or(0);
        }
    }
}
