//! Fields that follow a request across `.await` and threads.

use std::fmt;
use std::future::{Future, IntoFuture};
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{self, Poll};

use rlog_sinks::{Fields, ToValue};

/// Fields for every record that is made while it is in force, by the macros of rlog, `log` and
/// `tracing` alike. A call's own field wins over one of these. It is cheap to clone.
///
/// ```
/// # let memory = rlog::sinks::MemorySink::new();
/// # rlog::set_default(rlog::Logger::new(memory.clone()));
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// let context = rlog::Context::current().with("request_id", 7);
/// tokio::spawn(context.scope(async { rlog::info!("served") })).await
/// # })?;
/// # assert_eq!(memory.take()[0].as_record().field("request_id"), Some(rlog::Value::I64(7)));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Context(Option<Arc<Fields>>);

impl fmt::Debug for Context {
    /// Shows no values, since those are redacted only on their way to a sink.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.0.iter().flat_map(|fields| fields.iter()).map(|(key, _)| key);
        f.debug_struct("Context").field("fields", &Vec::from_iter(keys)).finish()
    }
}

impl Context {
    /// The one that is in force on this thread. The default one has no fields.
    pub fn current() -> Self {
        super::look(|ambient| Some(ambient.contexts.0.last()?.1.clone())).unwrap_or_default()
    }

    /// A context with one more field. The value is encoded now, and copied from then on.
    pub fn with(&self, key: &str, value: impl ToValue) -> Self {
        let fields = self.0.as_deref().cloned().unwrap_or_default().with(key, value);
        // Without a value that was replaced, so that a context which is updated does not grow.
        Self(Some(Arc::new(fields.iter().into())))
    }

    /// Puts it in force on this thread, until the guard is dropped. For a future, use [`scope`](Self::scope).
    pub fn enter(&self) -> ContextGuard {
        let alive = Arc::new(());
        super::change(|ambient| ambient.contexts.0.push((Some(Arc::downgrade(&alive)), self.clone())));
        ContextGuard { alive: Some(alive), not_send: PhantomData }
    }

    /// Puts it in force whenever `future` is polled or dropped, on any executor. A task that the
    /// future spawns needs a scope of its own.
    pub fn scope<F: IntoFuture>(self, future: F) -> impl Future<Output = F::Output> {
        Scoped { future: Some(Box::pin(future.into_future())), stack: Stack(vec![(None, self)]) }
    }
}

/// Keeps a [`Context`] in force on this thread. Guards may be dropped in any order.
#[derive(Debug)]
#[must_use = "the context ends when this is dropped"]
pub struct ContextGuard {
    alive: Option<Arc<()>>,
    not_send: PhantomData<*const ()>,
}

impl Drop for ContextGuard {
    fn drop(&mut self) {
        self.alive = None;
        super::change(|ambient| ambient.contexts.prune());
    }
}

/// The contexts that have been entered, the latest last, each with its guard if it has one.
#[derive(Default)]
pub(super) struct Stack(Vec<(Option<Weak<()>>, Context)>);

impl Stack {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn current(&self) -> Option<&Fields> {
        self.0.last()?.1.0.as_deref()
    }

    /// Runs `work` with this stack in the place of the thread's.
    fn in_force<T>(&mut self, work: impl FnOnce() -> T) -> T {
        struct Exchanged<'a>(&'a mut Stack);

        impl Drop for Exchanged<'_> {
            fn drop(&mut self) {
                self.0.exchange();
            }
        }

        self.exchange();
        let _exchanged = Exchanged(self);
        work()
    }

    fn prune(&mut self) {
        self.0.retain(|(guard, _)| guard.as_ref().is_none_or(|guard| guard.strong_count() > 0));
    }

    /// A guard may have been dropped while its stack was not the thread's.
    fn exchange(&mut self) {
        self.prune();
        super::change(|ambient| std::mem::swap(&mut ambient.contexts, self));
    }
}

/// It has a whole stack, so a guard that the future holds across `.await` reaches no other task.
struct Scoped<F> {
    /// `None` once it has been dropped.
    future: Option<Pin<Box<F>>>,
    stack: Stack,
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<F::Output> {
        let Self { future, stack } = self.get_mut();
        stack.in_force(|| future.as_mut().map_or(Poll::Pending, |future| future.as_mut().poll(task)))
    }
}

impl<F> Drop for Scoped<F> {
    fn drop(&mut self) {
        self.stack.in_force(|| self.future = None);
    }
}
