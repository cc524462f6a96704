//! Finds what a mistyped name was meant to be.

/// How many letters must be added, removed, changed or swapped with a neighbour to turn `a` into `b`.
/// Case does not count.
pub fn distance(a: &str, b: &str) -> usize {
    let (a, b) = (a.to_ascii_lowercase().into_bytes(), b.to_ascii_lowercase().into_bytes());
    // The distances from the last two starts of `a`, and from the present one, to each start of `b`.
    let (mut older, mut old) = (Vec::new(), Vec::from_iter(0..=b.len()));
    for i in 0..a.len() {
        let mut row = vec![i + 1];
        for j in 0..b.len() {
            let mut least = (old[j] + usize::from(a[i] != b[j])).min(old[j + 1] + 1).min(row[j] + 1);
            if i > 0 && j > 0 && (a[i], a[i - 1]) == (b[j - 1], b[j]) {
                least = least.min(older[j - 1] + 1);
            }
            row.push(least);
        }
        older = std::mem::replace(&mut old, row);
    }
    old[b.len()]
}

/// The one of `names` that `typed` is most like. One that holds all of `typed` comes first.
pub fn nearest<T: AsRef<str>>(typed: &str, names: impl IntoIterator<Item = T>) -> Option<T> {
    // No name is this long, and the work grows with the length.
    let typed = typed.chars().take(64).collect::<String>().to_ascii_lowercase();
    names.into_iter().min_by_key(|name| {
        (!name.as_ref().to_ascii_lowercase().contains(&typed), distance(&typed, name.as_ref()))
    })
}
