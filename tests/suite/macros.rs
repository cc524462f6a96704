//! The macros beside `format!` and the `log` crate's.

use std::collections::HashMap;
use std::pin::pin;
use std::task::{Context, Waker};

use rlog::info;

use crate::evidence::*;

#[test]
fn any_placeholder_gives_the_text_of_format_also_from_inside_another_macro() {
    let (log, memory) = memory_logger();
    macro_rules! same {
        ($($message:tt)+) => {
            info!(logger: log, $($message)+);
            info!(logger: log, k = 1; $($message)+);
            let expected = format!($($message)+);
            assert_eq!(memory.messages(), [expected.as_str(); 2]);
            memory.take();
        };
    }
    macro_rules! with_fragments {
        ($e:expr, $format:literal, $any:expr, $type:ty, $name:ident) => {
            same!("{} {:>9} {:?}", $e * 1000, 1000 - $e, -$e);
            same!("{v} {w}", v = $e / 1000, w = !($e > 5));
            same!("{0} {v:x} {0:+}", $e % 7, v = ($e * 3).abs());
            same!("{} {}", $e.pow(2), $e as $type);
            same!(concat!("{}", "/{}"), $e * 2, <$type>::MAX);
            same!($format, $e * 2);
            same!($any, $name = $e * 2);
            info!(logger: log, k = $e * 2; "field");
            assert_eq!(text_of(&memory, "{fields}"), format!("k={}\n", $e * 2));
            memory.take();
        };
    }
    let mut random = fastrand::Rng::with_seed(11);
    for _ in 0..3000 {
        let (a, b, width) = (random.i64(-9999..9999), random.i64(-9999..9999), random.usize(0..12));
        let text: String = (0..random.usize(0..5)).map(|_| random.char(..)).collect();
        with_fragments!(a - b, "{a} {:?}", "{named}", u8, named);
        same!("{text:?} {a:#06x} {text:é^9.2} {text:.1} {1} {} {0:e} {:#?}", a, b);
        same!("{:width$} {:.*} {a:}>7} {a:{<7} {a:\n>7} {a:\">7} {a:} {a: }", a, width, b as f64 / 7.0);
        same!("{:p} {:?} {}", &text, HashMap::<u8, u8>::new(), [a].iter().fold(b, |x, y| x + y),);
    }
    for _ in 0..30_000 {
        let tie = random.i32(..) as f64 / f64::from(1 << random.u32(0..12));
        let scaled = (random.f64() - 0.5) * 10f64.powi(random.i32(-30..22));
        for x in [tie, scaled, random.i32(..) as f64 / 1000.0, f64::from_bits(random.u64(..))] {
            same!("{x:.0} {x:.1} {x:.2} {x:.3} {x:.7} {x:.9} {x:.10} {:.2}", x as f32);
        }
    }
    same!("{:.2} {:.2} {:.2} {:.1} {:.2} {:.2}", 0.0, -0.0, -0.001, 9.96, f64::NAN, f64::INFINITY);
}

#[test]
fn an_argument_may_await_in_a_future_that_is_send() {
    async fn get() -> u32 {
        1
    }
    fn run(future: impl Future + Send) {
        assert!(pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_ready());
    }
    let (log, memory) = memory_logger();
    let id = 7;
    run(async {
        info!(logger: log, "{} got {:?}", id, get().await);
        info!(logger: log, "{id} got {n}", n = get().await);
        info!(logger: log, id, shown:% = id; "got {}", get().await);
        info!(logger: log, n = get().await; "{id:?}");
    });
    assert_eq!(text_of(&memory, "{message} {fields}"), "7 got 1\n7 got 1\ngot 1 id=7 shown=7\n7 n=1\n");
}

#[test]
#[allow(non_camel_case_types, non_upper_case_globals, dead_code)]
fn keywords_and_the_callers_names_do_not_disturb_a_call() {
    const out: u32 = 1;
    const value0: u32 = 2;
    static SITE: &core::primitive::str = "site";
    struct call;
    struct str;
    let (log, memory) = memory_logger();
    info!(logger: log, target: SITE, ("key") = out; "{} {value0}", out);
    info!(logger: log, target: "t", "{type} {match}", type = 3, match = 4);
    assert_eq!(text_of(&memory, "{target} {message} {fields}"), "site 1 2 key=1\nt 3 4\n");
}
