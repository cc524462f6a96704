//! The logging macros. All that they call is in `__private`.

/// Logs at a level chosen at run time. The other macros are this one with the level filled in.
///
/// The grammar is the `log` crate's, in this order:
///
/// | Part | Meaning |
/// | --- | --- |
/// | `logger: db,` | The [`Logger`](crate::Logger) to use, in place of the default one. |
/// | `target: "pool",` | The target, in place of the calling module. |
/// | `depth: 2,` | The depth of a trace, in place of 1. |
/// | `every: interval,` | At most one record from this place in each `Duration`. The next one shown has `suppressed=<count>`. |
/// | `level,` | For `log!` only. |
/// | `id = 7, peer:% = addr, plan:? = plan, user;` | Fields: typed, by `Display`, by `Debug`, or named after a variable. |
/// | `error:err = e;` | An error's text and, as `error.sources`, the list of its causes. |
/// | `order:serde = order;` | Any `Serialize`, nested. It needs the feature `serde`. |
/// | `"took {} ms", ms` | The message, as for `format!`. |
///
/// A call that is filtered out, or held back by `every:`, evaluates neither its fields nor its arguments. Otherwise they are
/// evaluated in the order written, except that a message with `.await` goes first.
///
/// ```
/// use rlog::{Level, Logger, Value, sinks::MemorySink};
///
/// let memory = MemorySink::new();
/// let logger = Logger::new(memory.clone());
/// let (user, ms) = ("ann", 12);
/// rlog::log!(logger: logger, Level::Audit, user, roles:? = ["admin"]; "signed in after {ms} ms");
///
/// let kept = memory.take();
/// let record = kept[0].as_record();
/// assert_eq!(record.message(), "signed in after 12 ms");
/// assert_eq!(record.field("roles"), Some(Value::Str(r#"["admin"]"#)));
/// ```
#[macro_export]
macro_rules! log {
    ($($call:tt)+) => { $crate::__options!(__leveled [] $($call)+) };
}

/// Logs at TRACE, with depth 1 unless `depth:` says otherwise. See [`log!`] for the grammar.
#[macro_export]
macro_rules! trace {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Trace] $($call)+) };
}

/// Logs at DEBUG. See [`log!`] for the grammar.
#[macro_export]
macro_rules! debug {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Debug] $($call)+) };
}

/// Logs at INFO. See [`log!`] for the grammar.
#[macro_export]
macro_rules! info {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Info] $($call)+) };
}

/// Logs at AUDIT, between INFO and WARN. See [`log!`] for the grammar.
#[macro_export]
macro_rules! audit {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Audit] $($call)+) };
}

/// Logs at WARN. See [`log!`] for the grammar.
#[macro_export]
macro_rules! warn {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Warn] $($call)+) };
}

/// Logs at ERROR. See [`log!`] for the grammar.
#[macro_export]
macro_rules! error {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Error] $($call)+) };
}

/// Logs at CRITICAL, and goes on. See [`log!`] for the grammar.
#[macro_export]
macro_rules! critical {
    ($($call:tt)+) => { $crate::__options!(__record [emit $crate::Level::Critical] $($call)+) };
}

/// Logs at ERROR, closes the default logger and exits with status 1.
#[macro_export]
macro_rules! fatal {
    ($($call:tt)+) => {{
        $crate::error!($($call)+);
        $crate::__private::exit(1)
    }};
}

/// Logs at CRITICAL with a stack trace, closes the default logger and exits with status 1.
#[macro_export]
macro_rules! fatal_backtrace {
    ($($call:tt)+) => {{
        $crate::__options!(__record [emit_with_backtrace $crate::Level::Critical] $($call)+);
        $crate::__private::exit(1)
    }};
}

/// `exit!(status, ...)` logs at ERROR, or INFO for status 0, closes the default logger and exits.
#[macro_export]
macro_rules! exit {
    ($($call:tt)+) => { $crate::__options!(__exit [] $($call)+) };
}

/// Whether a call at this place and level would be logged. It takes `logger:`, `target:` and `depth:`.
///
/// ```
/// let logger = rlog::Logger::new(rlog::sinks::MemorySink::new());
/// logger.set_level("WARN,db=DEBUG")?;
/// assert!(rlog::log_enabled!(logger: logger, target: "db", rlog::Level::Debug));
/// assert!(!rlog::log_enabled!(logger: logger, rlog::Level::Debug));
/// # Ok::<(), rlog::Error>(())
/// ```
#[macro_export]
macro_rules! log_enabled {
    ($($call:tt)+) => { $crate::__options!(__enabled [] $($call)+) };
}

/// The child of the default logger, or of the logger given, that is named after the calling module.
///
/// ```
/// mod net {
///     pub fn logger() -> rlog::Logger {
///         rlog::module_logger!()
///     }
/// }
/// assert!(net::logger().label().ends_with(".net"));
/// ```
#[macro_export]
macro_rules! module_logger {
    () => {
        $crate::module_logger!($crate::default_logger())
    };
    ($parent:expr $(,)?) => {
        $crate::Logger::child(&$parent, &::core::module_path!().replace("::", "."))
    };
}

/// Takes `logger:`, `target:`, `depth:` and `every:` off the front of a call, and hands the rest to `$next`.
#[doc(hidden)]
#[macro_export]
macro_rules! __options {
    (@ $next:tt [$old:tt $($others:tt)+] logger: $logger:expr, $($rest:tt)+) => {
        $crate::__options!(@ $next [($crate::__private::Some::<&$crate::Logger>(&$logger)) $($others)+] $($rest)+)
    };
    (@ $next:tt [$logger:tt $old:tt $($others:tt)+] target: $site:literal, $($rest:tt)+) => {
        $crate::__options!(@ $next [$logger ($site) $($others)+] $($rest)+)
    };
    (@ $next:tt [$logger:tt $site:tt $old:tt $($others:tt)+] target: $target:expr, $($rest:tt)+) => {
        $crate::__options!(@ $next [$logger $site ($crate::__private::Some::<&::core::primitive::str>(&$target)) $($others)+] $($rest)+)
    };
    (@ $next:tt [$logger:tt $site:tt $target:tt $old:tt $every:tt] depth: $depth:expr, $($rest:tt)+) => {
        $crate::__options!(@ $next [$logger $site $target ($depth) $every] $($rest)+)
    };
    (@ $next:tt $options:tt $key:ident : $($rest:tt)+) => {
        $crate::__every!($next $options $key $key : $($rest)+)
    };
    (@ [$next:ident $given:tt] $options:tt $($rest:tt)+) => {
        $crate::$next!($given $options $($rest)+)
    };
    ($next:ident $given:tt $($call:tt)+) => {
        $crate::__options!(
            @ [$next $given] [($crate::__private::None) (::core::module_path!()) ($crate::__private::None) (1) ()] $($call)+
        )
    };
}

/// Tells the option `every:` from a field of that name with a capture. The first word comes twice.
#[doc(hidden)]
#[macro_export]
macro_rules! __every {
    ([$next:ident $given:tt] $options:tt every $key:tt : $capture:ident = $($rest:tt)+) => {
        $crate::$next!($given $options $key : $capture = $($rest)+)
    };
    ([$next:ident $given:tt] $options:tt every $key:tt : debug, $($rest:tt)+) => {
        $crate::$next!($given $options $key : debug, $($rest)+)
    };
    ([$next:ident $given:tt] $options:tt every $key:tt : display, $($rest:tt)+) => {
        $crate::$next!($given $options $key : display, $($rest)+)
    };
    ([$next:ident $given:tt] $options:tt every $key:tt : err, $($rest:tt)+) => {
        $crate::$next!($given $options $key : err, $($rest)+)
    };
    ($next:tt [$logger:tt $site:tt $target:tt $depth:tt ()] every $key:tt : $every:expr, $($rest:tt)+) => {
        $crate::__options!(@ $next [$logger $site $target $depth ($every)] $($rest)+)
    };
    ([$next:ident $given:tt] $options:tt $other:tt $($rest:tt)+) => {
        $crate::$next!($given $options $($rest)+)
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __leveled {
    ([] $options:tt $level:expr, $($rest:tt)+) => { $crate::__record!([emit $level] $options $($rest)+) };
}

// Hygiene does not keep a constant or a unit struct of the caller's from capturing a binding, so
// every name that these macros bind begins with `__rlog`.
#[doc(hidden)]
#[macro_export]
macro_rules! __exit {
    ([] $options:tt $status:expr, $($rest:tt)+) => {{
        let __rlog_status: ::core::primitive::i32 = $status;
        let __rlog_level = if __rlog_status == 0 { $crate::Level::Info } else { $crate::Level::Error };
        $crate::__record!([emit __rlog_level] $options $($rest)+);
        $crate::__private::exit(__rlog_status)
    }};
}

#[doc(hidden)]
#[macro_export]
macro_rules! __enabled {
    ([] $options:tt $level:expr $(,)?) => {
        $crate::__call!($options $level).is_wanted()
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __record {
    (
        [$emit:ident $level:expr] $options:tt
        $($key:tt $(: $capture:tt)? $(= $value:expr)?),+; $($message:tt)+
    ) => {
        $crate::__if_wanted!($options $level, __rlog_call => $crate::__private::message!(
            $crate (__rlog_call.$emit)
            [$(($crate::__key!($key), $crate::__value!($key $(: $capture)? $(= $value)?))),+]
            ($($message)+)
        ))
    };
    ([$emit:ident $level:expr] $options:tt $($message:tt)+) => {
        $crate::__if_wanted!($options $level, __rlog_call => $crate::__private::message!(
            $crate (__rlog_call.$emit) [] ($($message)+)
        ))
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __if_wanted {
    ([$logger:tt $site:tt $target:tt $depth:tt ()] $level:expr, $call:ident => $log:expr) => {
        match $crate::__call!([$logger $site $target $depth ()] $level) {
            $call => if $call.is_wanted() { $log }
        }
    };
    ([$logger:tt $site:tt $target:tt $depth:tt ($every:expr)] $level:expr, $call:ident => $log:expr) => {
        match $crate::__call!([$logger $site $target $depth ()] $level) {
            $call => {
                static __RLOG_EVERY: $crate::__private::Every = $crate::__private::Every::new();
                if $call.is_wanted() && __RLOG_EVERY.is_due() {
                    match __RLOG_EVERY.claim($call, $every) {
                        $crate::__private::Some($call) => $log,
                        $crate::__private::None => {}
                    }
                }
            }
        }
    };
}

/// Has the compiler find where each argument ends, and hands them back to `message!` in parentheses.
#[doc(hidden)]
#[macro_export]
macro_rules! __arguments {
    ($emit:tt $fields:tt $whole:tt ($format:expr $(, $argument:expr)* $(,)?)) => {
        $crate::__private::message!($crate $emit $fields $whole [$(($argument))*])
    };
}

/// The description of this call site.
#[doc(hidden)]
#[macro_export]
macro_rules! __call {
    ([($logger:expr) ($site:expr) ($target:expr) ($depth:expr) ()] $level:expr) => {
        ($crate::__private::Call {
            site: {
                fn __rlog_site() -> &'static ::core::primitive::str {
                    ::core::any::type_name_of_val(&__rlog_site)
                }
                static __RLOG_SITE: $crate::__private::Site =
                    $crate::__private::Site::new(::core::file!(), ::core::line!(), $site, __rlog_site);
                &__RLOG_SITE
            },
            logger: $logger,
            target: $target,
            depth: $depth,
            level: $level,
        })
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __key {
    ($key:ident) => {
        $crate::__private::unraw(::core::stringify!($key))
    };
    (($key:expr)) => {
        ::core::convert::AsRef::<::core::primitive::str>::as_ref(&$key)
    };
    ($key:expr) => {
        $key
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __value {
    ($key:ident $(: $capture:tt)?) => { $crate::__value!($key $(: $capture)? = $key) };
    ($key:tt $(: value)? = $value:expr) => { $crate::ToValue::to_value(&&$value) };
    ($key:tt : ? = $value:expr) => { $crate::Value::Display(&::core::format_args!("{:?}", $value)) };
    ($key:tt : % = $value:expr) => { $crate::Value::Display(&&$value) };
    ($key:tt : debug = $value:expr) => { $crate::__value!($key: ? = $value) };
    ($key:tt : display = $value:expr) => { $crate::__value!($key: % = $value) };
    ($key:tt : err = $value:expr) => {
        $crate::Value::Capture(&match &$value {
            __rlog_error => {
                #[allow(unused_imports)]
                use $crate::__private::{HoldsError as _, HoldsSharedError as _, IsError as _, IsText as _, PointsToError as _};
                (&&&&&$crate::__private::Probe(__rlog_error)).failure()
            }
        })
    };
    ($key:tt : serde = $value:expr) => { $crate::__serde!($value) };
    ($key:tt : $other:tt $($rest:tt)*) => {
        ::core::compile_error!("a field is captured with `:?`, `:%`, `:debug`, `:display` or `:err`")
    };
}

#[cfg(feature = "serde")]
#[doc(hidden)]
#[macro_export]
macro_rules! __serde {
    ($value:expr) => {
        $crate::Value::Capture(&$crate::__private::Serialized(&$value))
    };
}

#[cfg(not(feature = "serde"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __serde {
    ($value:expr) => {
        $crate::__value!(key: unknown)
    };
}
