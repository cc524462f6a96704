//! Records that come through `log` and `tracing`.

use std::fs;

use rlog::sinks::MemorySink;

use crate::evidence::*;

#[test]
fn the_log_bridge_carries_the_origin_and_follows_the_rules_live() {
    child!(|| {
        rlog::enable_default_for_log_server();
        let memory = MemorySink::new();
        rlog::default_logger().set_sink(memory.clone());
        let both = || {
            ["app::db", "app"]
                .into_iter()
                .for_each(|target| log::debug!(target: target, peer:? = [1], none = None::<u8>; "m"))
        };
        both();
        assert_eq!(log::max_level(), log::LevelFilter::Info);
        fs::write("app.conf", "RLOG_LOG_LEVEL = WARN,app::db=DEBUG").unwrap();
        rlog::update_env();
        both();
        assert!(!log::log_enabled!(log::Level::Info));
        rlog::set_level("WARN,bridges.rs=DEBUG").unwrap();
        assert!(log::log_enabled!(log::Level::Info));
        assert_eq!(
            text_of(&memory, "{level} {target} {file} {message} {fields}"),
            "DEBUG app::db bridges.rs m peer=[1] none=null\n"
        );
        rlog::set_level("NONE").unwrap();
        assert_eq!(log::max_level(), log::LevelFilter::Off);
    })
    .with_conf()
    .run();
}

#[cfg(feature = "tracing")]
mod with_tracing {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
    use tracing_subscriber::util::SubscriberInitExt;

    use super::*;

    #[test]
    fn all_three_front_ends_give_the_same_json_before_and_after_a_reload() {
        let program = child!(|| {
            rlog::enable_default_for_log_server();
            tracing::subscriber::set_global_default(
                tracing_subscriber::registry().with(rlog::tracing_layer()),
            )
            .unwrap();
            for level in ["INFO", "WARN", "INFO"] {
                fs::write("app.conf", format!("RLOG_LOG_LEVEL = {level}")).unwrap();
                rlog::update_env();
                rlog::info!(n = -7, f = 0.5, ok = true, s = "é"; "took {} ms", 3);
                log::info!(n = -7, f = 0.5, ok = true, s = "é"; "took {} ms", 3);
                tracing::info!(n = -7, f = 0.5, ok = true, s = "é", "took {} ms", 3);
            }
        })
        .with_conf();
        program.launch("").env("RLOG_FORMATTER", "json").env("RLOG_LOG_NOTIME", "yes").run();
        let expected = r#"{"level":"INFO","msg":"took 3 ms","n":-7,"f":0.5,"ok":true,"s":"é"}"#;
        assert_eq!(program.read("app.log").lines().skip(1).collect::<Vec<_>>(), [expected; 6]);
    }

    #[test]
    fn events_carry_their_spans_fields_and_other_layers_still_see_everything() {
        static SEEN: AtomicU64 = AtomicU64::new(0);
        struct Counter;
        impl<S: tracing::Subscriber> Layer<S> for Counter {
            fn on_event(&self, _: &tracing::Event<'_>, _: Context<'_, S>) {
                SEEN.fetch_add(1, SeqCst);
            }
        }
        child!(|| {
            tracing_subscriber::registry().with(rlog::tracing_layer()).with(Counter).init();
            rlog::enable_default_for_log_server();
            let memory = MemorySink::new();
            rlog::default_logger().set_sink(memory.clone());
            let outer = tracing::debug_span!("outer", id = 1, user = tracing::field::Empty).entered();
            outer.record("user", "ann");
            let _inner = tracing::info_span!("inner", id = 2).entered();
            tracing::debug!("hidden from rlog");
            tracing::warn!(ms = 3, "slow");
            log::info!(target: "dependency", "by way of tracing");
            let expected = "suite::bridges::with_tracing slow user=ann id=2 ms=3 outer.id=1\ndependency by way of tracing user=ann id=2 outer.id=1\n";
            assert_eq!((text_of(&memory, "{target} {message} {fields}").as_str(), SEEN.load(SeqCst)), (expected, 3));
        })
        .launch("")
        .env("RLOG_SPAN_LEVEL", "debug")
        .run();
    }
}
