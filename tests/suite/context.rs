//! Fields that follow a request, and `every:`.

use std::pin::pin;
use std::task::Waker;
use std::time::Duration;

use rlog::sinks::MemorySink;
use rlog::{Context, Value, info};
use tokio::runtime::Builder;

use crate::child::wait_until;
use crate::evidence::*;

#[test]
fn interleaved_tasks_each_have_their_own_id_through_every_kind_of_macro() {
    child!(|| {
        let memory = MemorySink::new();
        rlog::enable_default_for_log_server();
        rlog::default_logger().set_sink(memory.clone());
        #[cfg(feature = "tracing")]
        rlog::install_tracing_bridge().unwrap();
        let request = |id: u64| async move {
            for _ in 0..3 {
                info!("{id}");
                tokio::task::yield_now().await;
                log::info!("{id}");
                tokio::task::yield_now().await;
                tracing::info!("{id}");
            }
            let context = Context::current();
            let blocking = move || {
                let _entered = context.enter();
                info!("{id}");
            };
            tokio::task::spawn_blocking(blocking).await.unwrap();
        };
        Builder::new_multi_thread().worker_threads(4).build().unwrap().block_on(async {
            let spawn = |id| tokio::spawn(Context::current().with("id", id).scope(request(id)));
            for task in (0..1000).map(spawn).collect::<Vec<_>>() {
                task.await.unwrap();
            }
        });
        let (text, kinds) = (
            text_of(&memory, "id={message} {fields}"),
            1 + cfg!(feature = "log") as usize + cfg!(feature = "tracing") as usize,
        );
        assert!(text.lines().all(|line| line.split_once(' ').is_some_and(|(said, field)| said == field)));
        assert_eq!(text.lines().count(), 1000 * (3 * kinds + 1));
    })
    .run();
}

#[test]
fn a_task_that_waits_is_cancelled_or_panics_leaves_no_context_behind() {
    struct Farewell(rlog::Logger);
    impl Drop for Farewell {
        fn drop(&mut self) {
            info!(logger: self.0, "dropped");
        }
    }
    let (log, memory) = memory_logger();
    let mut task = std::task::Context::from_waker(Waker::noop());
    {
        let waiting = pin!(Context::default().with("id", 1).scope(async {
            let _entered = Context::current().with("held", true).enter();
            let _farewell = Farewell(log.clone());
            std::future::pending::<()>().await
        }));
        assert!(waiting.poll(&mut task).is_pending());
        info!(logger: log, "between polls");
    }
    info!(logger: log, "cancelled");
    let panicking =
        pin!(Context::default().with("id", 2).scope(async { std::panic::resume_unwind(Box::new(())) }));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| panicking.poll(&mut task))).is_err());
    info!(logger: log, "panicked");
    assert_eq!(
        text_of(&memory, "{message} {fields}"),
        "between polls\ndropped id=1 held=true\ncancelled\npanicked\n"
    );
}

#[test]
fn the_innermost_field_wins_and_guards_drop_in_any_order() {
    let (log, memory) = memory_logger();
    let outer = Context::current().with("a", "context").with("b", "context").enter();
    let inner = Context::current().with("c", 1).enter();
    info!(logger: log.with_field("a", "logger"), b = "call"; "both");
    drop(outer);
    info!(logger: log, "inner");
    drop(inner);
    info!(logger: log, "none");
    assert_eq!(
        text_of(&memory, "{message} {fields}"),
        "both a=context c=1 b=call\ninner a=context b=context c=1\nnone\n"
    );
}

#[test]
fn a_panic_has_the_context_of_its_thread() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let _entered = Context::current().with("id", 7).enter();
        assert!(std::panic::catch_unwind(|| panic!("boom")).is_err());
    });
    program.run();
    assert!(program.read("app.log").ends_with("boom id=7\n"));
}

#[test]
fn every_limits_a_site_evaluates_nothing_meanwhile_and_counts_what_it_left_out() {
    let (log, memory) = memory_logger();
    let (mut calls, mut evaluated) = (0, 0);
    wait_until("the second record", || {
        calls += 1;
        info!(logger: log, every: Duration::from_millis(100), n = 1; "{}", { evaluated += 1; evaluated });
        memory.messages().len() == 2
    });
    let kept = memory.take();
    assert_eq!((evaluated, log.stats().dropped, kept[0].as_record().field("suppressed")), (2, 0, None));
    assert_eq!(kept[1].as_record().field("suppressed"), Some(Value::U64(calls - 2)).filter(|_| calls > 2));

    let (every, once) = ("a field", Duration::MAX);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..1000).for_each(|_| rlog::warn!(every: once, logger: log, "once")));
        }
    });
    info!(logger: log, every:display, n = 1; "a");
    info!(logger: log, every:debug = 2, n = 1; "b");
    info!(logger: log, every:%; "c");
    assert_eq!(
        text_of(&memory, "{message} {fields}"),
        "once\na every=\"a field\" n=1\nb every=2 n=1\nc every=\"a field\"\n"
    );
}

#[test]
fn a_guard_that_is_dropped_inside_a_scope_ends_its_context() {
    let (log, memory) = memory_logger();
    let guard = Context::current().with("id", 1).enter();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(Context::current().scope(async move { drop(guard) }));
    rlog::info!(logger: log, "after");
    assert_eq!(text_of(&memory, "{message} {fields}"), "after\n");
}
