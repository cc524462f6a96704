//! A set that only grows, and so needs no lock.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use once_cell::race::OnceBox;
use rlog_sinks::internal::keeping_errno;

/// A binary tree, in which the bits of a key's hash choose the way.
#[derive(Debug)]
pub struct Table<T>(OnceBox<(T, [Self; 2])>);

impl<T> Table<T> {
    pub const fn new() -> Self {
        Self(OnceBox::new())
    }

    /// The entry under `key`, which `is_it` knows and `make` makes. Threads that race get the same one.
    pub fn get_or_insert(&self, key: impl Hash, is_it: impl Fn(&T) -> bool, make: impl Fn() -> T) -> &T {
        let (mut table, mut way) = (self, BuildHasherDefault::<DefaultHasher>::new().hash_one(key));
        loop {
            let (entry, below) =
                table.0.get_or_init(|| keeping_errno(|| Box::new((make(), [Self::new(), Self::new()]))));
            if is_it(entry) {
                return entry;
            }
            (table, way) = (&below[way as usize & 1], way.rotate_right(1));
        }
    }

    /// Shows `visit` each entry, in no order. It does not allocate.
    pub fn for_each(&self, visit: &mut impl FnMut(&T)) {
        if let Some((entry, below)) = self.0.get() {
            visit(entry);
            for table in below {
                table.for_each(visit);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier};

    use super::*;

    #[test]
    fn threads_that_race_get_one_entry_for_each_key_and_every_value_is_dropped() {
        let (table, token, barrier) = (Table::<(u32, Arc<()>)>::new(), Arc::new(()), Barrier::new(2));
        let insert = |key: u32| {
            // Both threads have found the place empty before either fills it.
            let make = || (barrier.wait(), (key, token.clone())).1;
            std::ptr::from_ref(table.get_or_insert(key, |entry| entry.0 == key, make)).addr()
        };
        let [ours, theirs] = std::thread::scope(|scope| {
            [(); 2]
                .map(|()| scope.spawn(|| Vec::from_iter((0..500).map(insert))))
                .map(|it| it.join().unwrap())
        });
        assert_eq!(ours, theirs);
        let mut keys = Vec::new();
        table.for_each(&mut |entry| keys.push(entry.0));
        keys.sort_unstable();
        assert_eq!((keys, Arc::strong_count(&token)), (Vec::from_iter(0..500), 501));
        drop(table);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
