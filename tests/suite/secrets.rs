//! Secrets that nobody has named, secrets named in other tools' ways, and secrets in rlog's own text.

use std::fs;

use rlog::sinks::MemorySink;
use rlog::{Config, Fields, Level, Logger, Record, default_logger, info};

use crate::evidence::*;

/// The fields as a logger with `config` writes them.
fn shown(config: Config, fields: &Fields) -> String {
    let memory = MemorySink::new();
    let logger = Logger::builder().config(config).sink(memory.clone()).build().unwrap();
    logger.log(&Record::now(Level::Info, "").with_fields(fields));
    text_of(&memory, "{fields}")
}

#[test]
fn the_usual_keys_are_hidden_unless_that_is_switched_off_or_the_logger_reads_no_settings() {
    let usual = "password passwd client_secret api_key apikey access_token refresh_token private_key \
        authorization cookie set_cookie Set-Cookie API-Key request.headers.Authorization";
    for key in usual.split(' ') {
        let fields = Fields::new().with(key, "hunter2").with("in", [Fields::new().with(key, "hunter2")]);
        assert_eq!(shown(Config::new(), &fields).matches("[redacted]").count(), 2, "{key}");
        assert_eq!(shown(Config::new().redact_defaults(false), &fields).matches("hunter2").count(), 2);
    }
    let open = Fields::new().with("password_length", 8).with("cookies_baked", 12).with("key", "k");
    assert_eq!(shown(Config::new(), &open), "password_length=8 cookies_baked=12 key=k\n");
    let (by_hand, memory) = memory_logger();
    info!(logger: by_hand, password = "hunter2"; "");
    assert_eq!(text_of(&memory, "{fields}"), "password=hunter2\n");
}

#[test]
fn a_preset_hides_a_password_from_every_kind_of_macro() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        info!(password = "hunter2"; "own");
        #[cfg(feature = "log")]
        log::info!(password = "hunter2"; "log");
        #[cfg(feature = "tracing")]
        {
            rlog::install_tracing_bridge().unwrap();
            let _outer = tracing::info_span!("login", password = "hunter2").entered();
            tracing::info_span!("check", password = "hunter3").in_scope(|| tracing::info!("tracing"));
        }
    });
    for (setting, is_hidden) in [("", true), ("no", false)] {
        let program = program.fresh();
        program.launch("").env("RLOG_REDACT_DEFAULTS", setting).run();
        let stored = program.read("app.log");
        assert_eq!(
            (stored.contains("[redacted]"), stored.contains("hunter")),
            (is_hidden, !is_hidden),
            "{stored}"
        );
    }
}

fn sample() -> Fields {
    let user = Fields::new().with("cards", [Fields::new().with("number", "CARD").with("kind", "open")]);
    Fields::new().with("user", user).with("pin", "WORD").with("api-token", "TOKEN").with("codes", ["CODE"])
}

#[test]
fn a_glob_reaches_the_items_of_a_list_and_takes_a_dash_for_an_underscore() {
    for (glob, secret) in [
        ("user.cards[*].number", "CARD"),
        ("user.cards[].number", "CARD"),
        ("user.cards.*.number", "CARD"),
        ("user.*.*.number", "CARD"),
        ("user.**.number", "CARD"),
        ("codes[*]", "CODE"),
        ("codes.*", "CODE"),
        ("api_token", "TOKEN"),
        ("*_token", "TOKEN"),
        ("a?i-t[a-z]ken", "TOKEN"),
        ("api[.-]token", "TOKEN"),
    ] {
        let text = shown(Config::new().redact(glob).unwrap(), &sample());
        assert!(!text.contains(secret) && text.matches("[redacted]").count() == 1, "{glob}: {text}");
    }
    let with_colon = Fields::new().with("aws:key", "KEY");
    assert_eq!(shown(Config::new().redact("aws[:]key").unwrap(), &with_colon), "aws:key=[redacted]\n");
}

#[test]
fn a_form_from_another_tool_is_reported_and_what_it_meant_is_hidden() {
    let program = child!(|| print!("{}", shown(Config::from_env(), &sample())));
    for (form, secrets, advice) in [
        ("pin|api_token", "WORD TOKEN", "several keys"),
        ("pin，api_token", "WORD TOKEN", "several keys"),
        ("{pin,api_token}", "WORD TOKEN", "several keys"),
        ("pin=***", "WORD", "several keys"),
        (".*token", "TOKEN", "regular expression"),
        ("^pin$", "WORD", "regular expression"),
        ("(?i)pin", "WORD", "regular expression"),
        ("/pin/i", "WORD", "regular expression"),
        ("$.pin", "WORD", "JSON path"),
        ("$..number", "CARD", "JSON path"),
        ("$.user.cards[*].number", "CARD", "JSON path"),
        ("user.cards[0].number", "CARD", "write [*]"),
        ("user.cards.0.number", "CARD", "write [*]"),
        ("user.cards.#.number", "CARD", "write [*]"),
        ("user.cards[0:].number", "CARD", "write [*]"),
        ("pin:api_token", "WORD TOKEN", "several keys"),
        ("pin&api_token", "WORD TOKEN", "several keys"),
        ("${SECRET_KEYS}", "", "not expanded"),
        ("%SECRET_KEYS%", "", "not expanded"),
    ] {
        let ended = program.launch("").env("RLOG_REDACT", form).run();
        assert!(ended.stderr.contains(advice), "{form}: {}", ended.stderr);
        assert!(
            secrets.split_whitespace().all(|secret| !ended.stdout.contains(secret)),
            "{form}: {}",
            ended.stdout
        );
        assert!(ended.stdout.contains("open") && Config::new().redact(form).is_err(), "{form}");
    }
}

#[test]
fn no_text_of_rlogs_holds_a_secret() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let logger = default_logger().with_field("password", "hunter2");
        let explained = logger.config().explain();
        explained.iter().for_each(|setting| println!("{setting}"));
        println!("{explained:?} {logger:?} {:?}", Logger::builder().config(logger.config()));
        println!("{:?}", rlog::Context::current().with("password", "hunter2"));
        info!("makes the collector complain");
    });
    let collector = format!("otlp+http://127.0.0.1:{}/receiver/hunter2", crate::child::free_port());
    let lines = [
        "RLOG_FIELDS = env=prod,pin=hunter2,api_key=hunter2",
        "RLOG_FIELDS = env=prod,pin=a,hunter2",
        "RLOG_FIELDS = env=prod pin=hunter2",
        "RLOG_FIELDS pin=hunter2",
        "RLOG_FIELDS: pin hunter2",
        "RLOG_FEILDS = pin=hunter2",
        "export RLOG_LOG_LEVEL=info RLOG_FIELDS=pin=hunter2",
        "RLOG_SHIP_TO = otlp+https//127.0.0.1:9/hunter2",
        "password: hunter2",
        "hunter2",
        &format!("RLOG_SHIP_TO = {collector}"),
        &format!("RLOG_OUTPUT_FAR_TO = {collector}"),
        "RLOG_SHIP_TO = https://127.0.0.1:9/hunter2",
        "RLOG_SHIP_TO = 127.0.0.1/hunter2",
    ];
    for line in lines {
        fs::write(program.path("app.conf"), format!("{line}\nRLOG_REDACT = pin\n")).unwrap();
        let ended = program.launch("").env("RLOG_FEILDS", "pin=hunter2").run();
        let text = ended.stdout + &ended.stderr;
        assert!(!text.contains("hunter2") && text.contains("RLOG_REDACT = pin"), "{line}: {text}");
        assert_eq!(text.contains("= env=prod,pin=[redacted],api_key=[redacted] ("), line == lines[0]);
    }
}
