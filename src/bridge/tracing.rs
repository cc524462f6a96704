//! The layer for the `tracing` crate.

use std::fmt;
use std::sync::Once;

use rlog_sinks::internal::Message;
use rlog_sinks::{Fields, Level};
use tracing_core::field::{Field, Visit};
use tracing_core::{Event, Interest, Metadata, Subscriber, span};
use tracing_subscriber::layer::{Context, Filter, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::sites::Place;
use crate::filter::Known;
use crate::{logger, site};

/// A layer that sends `tracing`'s events to the default logger, each with its own fields and those
/// of the spans around it. rlog's level rules apply to this layer alone, live.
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
    static FOLLOW: Once = Once::new();
    FOLLOW.call_once(|| site::on_change(tracing_core::callsite::rebuild_interest_cache));
    Bridge.with_filter(Rules)
}

fn level(metadata: &Metadata<'_>) -> Level {
    match *metadata.level() {
        tracing_core::Level::TRACE => Level::Trace,
        tracing_core::Level::DEBUG => Level::Debug,
        tracing_core::Level::INFO => Level::Info,
        tracing_core::Level::WARN => Level::Warn,
        _ => Level::Error,
    }
}

/// Whether an event is a record of the `log` crate, whose true origin is in its fields.
fn is_from_log(metadata: &Metadata<'_>) -> bool {
    metadata.target() == "log" && metadata.fields().field("log.target").is_some()
}

/// Tells `tracing` which of its call sites can be skipped. Spans never can: their fields may be needed.
#[derive(Debug)]
struct Rules;

impl Rules {
    fn may_show(metadata: &Metadata<'_>) -> bool {
        // Asking for a default before the preset has run would set up one that is not wanted.
        let Some(logger) = logger::existing_default() else { return true };
        let (file, target) = (metadata.file().map_or(Known::Any, Known::Is), Known::Is(metadata.target()));
        metadata.is_span() || is_from_log(metadata) || !logger.verdict(file, target).hides(level(metadata), 1)
    }
}

impl<S> Filter<S> for Rules {
    fn enabled(&self, metadata: &Metadata<'_>, _: &Context<'_, S>) -> bool {
        Self::may_show(metadata)
    }

    fn callsite_enabled(&self, metadata: &'static Metadata<'static>) -> Interest {
        if Self::may_show(metadata) { Interest::always() } else { Interest::never() }
    }
}

#[derive(Debug)]
struct Bridge;

/// A span's fields, encoded once.
struct SpanFields(Fields);

impl<S: Subscriber + for<'span> LookupSpan<'span>> Layer<S> for Bridge {
    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        let mut fields = Fields::new();
        attributes.record(&mut Collector { message: None, fields: &mut fields, from_log: false });
        if let Some(span) = context.span(id) {
            span.extensions_mut().replace(SpanFields(fields));
        }
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        let mut added = Fields::new();
        values.record(&mut Collector { message: None, fields: &mut added, from_log: false });
        if let Some(span) = context.span(id)
            && let Some(SpanFields(fields)) = span.extensions_mut().get_mut()
        {
            fields.append(added.iter());
            // Without the values that were replaced, so that a long-lived span does not grow.
            *fields = fields.iter().fold(Fields::new(), |kept, (key, value)| kept.with(key, value));
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let (metadata, mut origin) = (event.metadata(), LogOrigin::default());
        let from_log = is_from_log(metadata);
        let (target, file, line) = if from_log {
            event.record(&mut origin);
            (origin.target.as_str(), origin.file.as_str(), origin.line)
        } else {
            (metadata.target(), metadata.file().unwrap_or_default(), metadata.line().unwrap_or(0))
        };
        Place { target, file, line }.log(level(metadata), |message, fields| {
            for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
                span.extensions().get().into_iter().for_each(|SpanFields(own)| fields.append(own.iter()));
            }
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
