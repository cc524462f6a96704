//! The mixed workload: 200 call sites with fields, `{:?}` and `{:.2}`, a tenth of them through named loggers.

/// What `{:?}` prints.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Queued,
    Running,
    Done,
}

pub const NAMES: [&str; 2] = ["db", "http"];

/// A function of `(i, user)` that makes one of the 200 calls. `$call!` gives each logger's spelling of
/// `(plain ..)`, `(fields [..] ..)` and `(named index ..)`.
#[macro_export]
macro_rules! mixed {
    ($call:ident) => {
        |i: u64, user: &'static str| {
            use $crate::mixed::Stage;
            let (stage, load) = ([Stage::Queued, Stage::Running, Stage::Done][i as usize % 3], (i % 9973) as f64 / 97.0);
            // A stride that is prime to 200 visits every site, and no two neighbours in a row.
            let site = i * 37 % 200;
            $crate::mixed!(@groups $call i user stage load site 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19)
        }
    };
    (@groups $call:ident $i:ident $user:ident $stage:ident $load:ident $site:ident $($group:literal)+) => {
        match $site / 10 {
            $($group => match $site % 10 {
                0 => $call!(plain "the cache is warm and ready"),
                1 => $call!(plain "request {} from {} took {} ms", $i, $user, $i % 977),
                2 => $call!(plain "job {} is {:?}", $i, $stage),
                3 => $call!(plain "load is {:.2} after {} requests", $load, $i),
                4 => $call!(plain "{} moved job {} to {:?} at load {:.2}", $user, $i, $stage, $load),
                5 => $call!(fields [id = $i, user = $user] "signed in"),
                6 => $call!(fields [id = $i, ms = $i % 977, ok = $i & 3 == 0] "served {}", $user),
                7 => $call!(fields [user = $user] "retry {} of {:?}", $i & 3, Some($i % 7)),
                8 => $call!(fields [id = $i, bytes = $i % 65_536] "sent at {:.2} MB/s", $load),
                _ => $call!(named { $group % 2 } "query {} returned {} rows", $i, $i % 101),
            },)+
            _ => unreachable!(),
        }
    };
}
