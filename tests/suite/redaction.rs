//! `RLOG_REDACT` and `RLOG_FIELDS`.

use std::fs;

use rlog::sinks::MemorySink;
use rlog::{Config, Context, Fields, Level, Logger, Record, default_logger, info};

use crate::child::{case, read, wait_until};
use crate::evidence::*;

fn redacting(globs: &str) -> (Logger, MemorySink) {
    let memory = MemorySink::new();
    let config = Config::new().redact(globs).unwrap();
    (Logger::builder().config(config).sink(memory.clone()).build().unwrap(), memory)
}

#[test]
fn keys_match_in_any_case_at_any_depth_and_messages_are_left_alone() {
    let (log, memory) = redacting("password, *TOKEN, cl?, pin[0-9], geheimnis_ä, a.b");
    let secret = [
        "password",
        "PassWord",
        "token",
        "api_Token",
        "clé",
        "pin7",
        "GEHEIMNIS_Ä",
        "user.password",
        "password.old",
        "a.b",
        "a.b.sources",
    ];
    let open = ["passwords", "tokens", "pin", "drowssap", "user_password", "a", ""];
    for key in secret.into_iter().chain(open) {
        let inner = Fields::new().with("n", 1).with(key, [1, 2]).with("m", 2);
        log.log(
            &Record::now(Level::Info, "password=x")
                .with_fields(&inner.clone().with("deep", [Fields::new().with("map", inner)])),
        );
        let text = text_of(&memory, "{message} {fields}");
        let value = if secret.contains(&key) { "\"[redacted]\"" } else { "[1,2]" };
        assert!(
            text.starts_with("password=x n=1 ")
                && text.ends_with(&format!("deep=[{{\"map\":{{\"n\":1,\"{key}\":{value},\"m\":2}}}}]\n")),
            "{text}"
        );
        assert_eq!(text.contains("=[redacted] m=2"), secret.contains(&key), "{text}");
        memory.take();
    }
    assert!(Config::new().redact("pin[").is_err() && Config::new().redact("password token").is_err());
}

/// A secret from every source, and one that a later field hides.
fn log_secrets() {
    const SECRET: &str = "hunter2";
    let log = default_logger().with_field("logger_token", SECRET).with_lazy_field("lazy_token", || SECRET);
    let _context = Context::current()
        .with("context_token", SECRET)
        .with("hidden", Fields::new().with("token", SECRET))
        .enter();
    #[cfg(feature = "tracing")]
    let _span =
        (rlog::install_tracing_bridge().unwrap(), tracing::info_span!("span", span_token = SECRET).entered());
    #[cfg(feature = "tracing")]
    tracing::info!(token = SECRET, "from tracing");
    #[cfg(feature = "log")]
    log::info!(token = SECRET; "from log");
    #[cfg(feature = "serde")]
    info!(body:serde = serde_json::json!({"users": [{"Token": SECRET}]}); "nested");
    rlog::debug!(token = SECRET; "kept for the error");
    let panicking = || {
        let _context = Context::current().with("token", SECRET).enter();
        panic!();
    };
    std::thread::spawn(panicking).join().unwrap_err();
    let error = anyhow::anyhow!(SECRET).context(SECRET);
    rlog::error!(logger: log, token:err = error; "failed");
    info!(logger: log, token = SECRET, token = SECRET, hidden = 1; "the last words");
}

#[test]
fn after_sigkill_in_crash_safe_mode_no_file_has_the_secret() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        if case() == "killed" {
            log_secrets();
            unsafe { libc::raise(libc::SIGKILL) };
        }
    });
    for redact in ["*token", "other"] {
        let program = program.fresh();
        let launch = |case| {
            let launch = program.launch(case).env("RLOG_CRASH_SAFE", "yes").env("RLOG_REDACT", redact);
            launch
                .env("RLOG_OUTPUT_ALL_TO", "all.log")
                .env("RLOG_FLIGHT_RECORDER", "5")
                .env("RLOG_FIELDS", "conf_token=hunter2")
        };
        let leaking = || {
            names(&program.folder)
                .into_iter()
                .filter(|name| program.read(name).contains("hunter2"))
                .collect::<Vec<_>>()
        };
        assert!(!launch("killed").start().wait().status.success());
        let spools = names(&program.folder)
            .into_iter()
            .filter(|name| name.starts_with('.') && program.read(name).contains("the last words"));
        assert_eq!(spools.count(), 2);
        assert_eq!(leaking().iter().any(|name| name.starts_with('.')), redact == "other");
        assert_eq!(leaking().is_empty(), redact != "other", "{:?}", leaking());
        launch("recover").run();
        assert_eq!(leaking().is_empty(), redact != "other");
        let main = program.read("app.log");
        assert!(
            ["the last words", "kept for the error", "panicked"].iter().all(|text| main.contains(text)),
            "{main}"
        );
    }
}

#[test]
fn fields_and_secrets_change_live_and_a_call_wins_over_the_conf_file() {
    let program = child!(|| {
        fs::write("app.conf", "RLOG_FIELDS = service=shop, note='a, b',env=prod # why\n").unwrap();
        rlog::enable_default_for_log_server();
        info!(env = "call", pin = 1; "first");
        fs::write("app.conf", "RLOG_FIELDS = env=test,oops\nRLOG_REDACT = pin key\n").unwrap();
        wait_until("the change", || (info!(pin = 1; "later"), read("app.log").contains("redacted")).1);
    });
    let told = program.launch("").env("RLOG_CONF_CHECK_INTERVAL", "0.01").run().stderr;
    let file = program.read("app.log");
    let lines: Vec<_> = file.lines().collect();
    assert!(lines[0].ends_with(r#" service=shop note="a, b" env=prod"#), "{file}");
    assert!(lines[1].ends_with(r#"first service=shop note="a, b" env=call pin=1"#));
    assert!(file.ends_with("later env=test pin=[redacted]\n"));
    assert!(
        told.lines().count() == 2
            && told.contains("\"oops\" is not a field")
            && told.contains("several keys"),
        "{told}"
    );
}
