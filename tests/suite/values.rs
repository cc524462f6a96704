//! Errors with their causes, lists and maps.

use std::error::Error;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use rlog::sinks::MemorySink;
use rlog::{Fields, ToValue, Value, info};
use serde_json::{Value as Json, json};

#[cfg(feature = "serde")]
use crate::child::kill_self;
use crate::evidence::*;

fn lines(memory: &MemorySink) -> Vec<Json> {
    text_of(memory, "json").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[derive(Debug)]
struct Layered(&'static str, Option<Box<Layered>>);

impl fmt::Display for Layered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl Error for Layered {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        if self.0 == "loop" { Some(self) } else { Some(self.1.as_deref()?) }
    }
}

fn layered() -> Layered {
    Layered("top", Some(Layered("middle", Some(Layered("root", None).into())).into()))
}

#[test]
fn an_error_of_any_type_gives_its_text_and_its_causes() {
    let (log, memory) = memory_logger();
    let anyhow = anyhow::anyhow!("root").context("middle").context("top");
    let boxed: Box<dyn Error> = layered().into();
    let shared: Box<dyn Error + Send + Sync> = layered().into();
    let sent: Box<dyn Error + Send> = Box::new(layered());
    info!(logger: log, e:err = layered(); "");
    info!(logger: log, e:err = &anyhow; "");
    info!(logger: log, e:err = anyhow; "");
    info!(logger: log, e:err = boxed; "");
    info!(logger: log, e:err = *boxed; "");
    info!(logger: log, e:err = &shared; "");
    info!(logger: log, e:err = sent; "");
    info!(logger: log, e:err = Arc::new(layered()); "");
    for line in lines(&memory) {
        assert_eq!((&line["e"], &line["e.sources"]), (&json!("top"), &json!(["middle", "root"])));
    }
    memory.take();
    info!(logger: log, a:err = io::Error::other("alone"), b:err = String::from("text"), c:err = Layered("loop", None); "m");
    assert_eq!(text_of(&memory, "{fields}"), "a=alone b=text c=loop c.sources=[\"loop\",\"[truncated]\"]\n");
}

#[cfg(all(feature = "log", feature = "tracing"))]
#[test]
fn the_bridges_keep_causes_and_nested_values() {
    child!(|| {
        let memory = MemorySink::new();
        rlog::set_default(rlog::Logger::new(memory.clone()));
        rlog::install_log_bridge().and(rlog::install_tracing_bridge()).unwrap();
        log::error!(e:err = layered(); "m");
        tracing::error!(e = &layered() as &dyn Error, "m");
        assert_eq!(text_of(&memory, "{fields}"), "e=top e.sources=[\"middle\",\"root\"]\n".repeat(2));
        #[cfg(feature = "serde")]
        {
            log::info!(order:serde = json!({"ids": [1, null]}), text:? = [1], n:% = 2; "m");
            let line = lines(&memory).pop().unwrap();
            assert_eq!(
                [&line["order"], &line["text"], &line["n"]],
                [&json!({"ids": [1, null]}), &json!("[1]"), &json!("2")]
            );
        }
    })
    .run();
}

#[test]
fn lists_times_and_paths_need_no_capture_and_fit_each_format() {
    let (log, memory) = memory_logger();
    let (ids, map) = (vec![1, 2, 3], Fields::new().with("a b", [Some("x y"), None]));
    info!(logger: log, ids, tail = ids[1..], none = &ids[..0], grid = [[1.5], [f64::NAN]], map; "m");
    info!(logger: log, took = Duration::from_millis(1500), path = Path::new("a b"), own = PathBuf::from("c"), n = NonZero::<u8>::MAX; "m");
    let expected = r#"ids=[1,2,3] tail=[2,3] none=[] grid=[[1.5],["NaN"]] map={"a b":["x y",null]}"#;
    assert_eq!(text_of(&memory, "{fields}"), format!("{expected}\ntook=1.5s path=\"a b\" own=c n=255\n"));
    assert!(
        text_of(&memory, "logfmt")
            .contains(r#" none=[] grid="[[1.5],[\"NaN\"]]" map="{\"a b\":[\"x y\",null]}" "#)
    );
    assert_eq!(lines(&memory)[0]["map"], json!({"a b": ["x y", null]}));

    let kept = memory.take();
    let Some(Value::List(items)) = kept[0].as_record().field("ids") else { panic!("a sink gets a list") };
    assert!(items.eq([1, 2, 3].map(Value::I64)) && ids.to_value() == Value::List(items));
}

#[test]
fn depth_and_size_leave_a_marker_in_a_valid_line() {
    let (log, memory) = memory_logger();
    let nest =
        |depth| (1..depth).fold(Fields::new().with("in", 1), |inner, _| Fields::new().with("in", inner));
    info!(logger: log, fits = nest(64), deep = nest(65); "m");
    info!(logger: log, large = vec![["x".repeat(1000)]; 20_000], after = 1; "m");
    let lines = lines(&memory);
    let innermost = |key| (0..64).fold(&lines[0][key], |value, _| &value["in"]);
    assert_eq!((innermost("fits"), innermost("deep")), (&json!(1), &json!("[too deep]")));
    let large = lines[1]["large"].as_array().unwrap();
    assert!(large.len() < 17_000 && large.last().unwrap() == "[truncated]" && lines[1]["after"] == 1);
}

#[cfg(feature = "serde")]
mod serialized {
    use std::collections::BTreeMap;

    use rlog::Logger;
    use rlog::sinks::{BufferedSink, FileSink};
    use serde::{Serialize, Serializer};

    use super::*;

    fn random_json(random: &mut fastrand::Rng, depth: u32) -> Json {
        let text = |random: &mut fastrand::Rng| -> String {
            (0..random.usize(..6))
                .map(|_| random.choice(['a', '"', '\\', '\n', '\0', 'é', '\u{2028}', '😀', ' ']).unwrap())
                .collect()
        };
        match random.u8(..if depth == 0 { 6 } else { 10 }) {
            0 => Json::Null,
            1 => random.bool().into(),
            2 => (random.i64(..) >> random.u32(..64)).into(),
            3 => random.u64(..).into(),
            4 => f64::from_bits(random.u64(..)).into(),
            5 => text(random).into(),
            6 | 7 => (0..random.usize(..5)).map(|_| random_json(random, depth - 1)).collect(),
            _ => (0..random.usize(..5)).map(|_| (text(random), random_json(random, depth - 1))).collect(),
        }
    }

    fn samples() -> Vec<Json> {
        let mut random = fastrand::Rng::with_seed(13);
        (0..1000).map(|_| random_json(&mut random, 5)).collect()
    }

    #[test]
    fn random_values_come_back_unchanged_also_through_the_spool() {
        let file = |folder: &Path| FileSink::builder(folder.join("app.log")).format(rlog::Format::Json);
        let program = child!(|| {
            // The writer stops at its first record, so all of them are only in the spool.
            let stuck = rlog::Format::custom(|_, _| {
                loop {
                    std::thread::park();
                }
            });
            let sink = file(".".as_ref()).format(stuck).open().unwrap();
            let log = Logger::new(BufferedSink::builder().crash_safe(true).build(sink));
            for value in samples() {
                log.log(&rlog::Record::now(rlog::Level::Info, "").with_spans("a:b"));
                info!(logger: log, value:serde; "m");
            }
            kill_self();
        });
        program.launch("").start().wait();
        let spans = rlog::format::Layout::new(rlog::Format::Json).caller_info(true);
        assert_eq!(file(program.folder.path()).format(spans).recover().unwrap(), 2000);
        let recovered: Vec<Json> =
            program.read("app.log").lines().map(|line| serde_json::from_str(line).unwrap()).collect();

        let (log, memory) = memory_logger();
        samples().iter().for_each(|value| info!(logger: log, value:serde; "m"));
        for ((sample, direct), spooled) in samples().iter().zip(lines(&memory)).zip(recovered.chunks(2)) {
            assert_eq!(
                (&direct["value"], &spooled[1]["value"], &spooled[0]["spans"]),
                (sample, sample, &json!("a:b"))
            );
        }
    }

    #[test]
    fn every_shape_is_that_of_serde_json() {
        #[derive(Serialize)]
        enum Shape {
            Unit,
            Newtype(u8),
            Tuple(char, f32),
            Struct { bytes: std::ffi::CString, unit: (), address: std::net::Ipv4Addr },
        }
        #[derive(Serialize)]
        struct All(Vec<Shape>, BTreeMap<i32, Option<(bool, i128)>>);
        let last = Shape::Struct { bytes: c"ab".into(), unit: (), address: [10, 0, 0, 1].into() };
        let all = All(
            vec![Shape::Unit, Shape::Newtype(1), Shape::Tuple('é', 0.1), last],
            [(1, Some((true, -1))), (2, None)].into(),
        );
        let (log, memory) = memory_logger();
        info!(logger: log, all:serde, odd_keys:serde = BTreeMap::from([((1, 2), 3)]); "m");
        let expected = format!("all={} odd_keys={{\"[1,2]\":3}}\n", serde_json::to_string(&all).unwrap());
        assert_eq!(text_of(&memory, "{fields}"), expected);
    }

    #[test]
    fn a_value_that_fails_loops_or_never_ends_leaves_a_marker() {
        enum Odd {
            Fails,
            Nests,
            Wraps,
            Endless,
        }
        impl Serialize for Odd {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                match self {
                    Self::Fails => Err(serde::ser::Error::custom("no")),
                    Self::Nests => [self].serialize(serializer),
                    Self::Wraps => serializer.serialize_some(self),
                    Self::Endless => serializer.collect_seq(std::iter::repeat("x".repeat(999))),
                }
            }
        }
        let (log, memory) = memory_logger();
        info!(logger: log, a:serde = (1, Odd::Fails, 2), b:serde = Odd::Nests, c:serde = Odd::Wraps, d:serde = Odd::Endless; "m");
        let line = &lines(&memory)[0];
        assert_eq!((&line["a"], &line["c"]), (&json!([1, "[formatting failed]", 2]), &json!("[too deep]")));
        assert_eq!((0..64).fold(&line["b"], |value, _| &value[0]), "[too deep]");
        assert_eq!(line["d"].as_array().unwrap().last().unwrap(), "[truncated]");
    }
}

#[test]
fn an_error_that_is_replaced_takes_its_causes_along() {
    let (log, memory) = memory_logger();
    rlog::error!(logger: log, error:err = layered(), n = 1, error:err = std::fmt::Error; "failed");
    assert_eq!(memory.take()[0].as_record().fields().map(|(key, _)| key).collect::<Vec<_>>(), ["n", "error"]);
}

#[cfg(all(feature = "log", feature = "serde"))]
#[test]
fn through_log_a_huge_value_is_cut_and_a_raw_one_is_text() {
    child!(|| {
        let (log, memory) = memory_logger();
        rlog::set_default(log);
        rlog::install_log_bridge().unwrap();
        let raw = serde_json::value::RawValue::from_string("[1]".into()).unwrap();
        log::info!(raw:serde, huge:serde = vec!["x".repeat(1 << 20); 20]; "big");
        let line = &lines(&memory)[0];
        assert_eq!(line["raw"], "[1]");
        assert_eq!(line["huge"].as_array().unwrap().last().unwrap(), "[truncated]");
    })
    .run();
}
