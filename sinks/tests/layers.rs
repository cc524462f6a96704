//! Each module of the crate uses only those that `lib.rs` lists before it.
#![cfg(unix)]

use std::fs;
use std::path::{Path, PathBuf};

fn files_of(module: &Path) -> Vec<PathBuf> {
    match fs::read_dir(module) {
        Ok(entries) => entries.flat_map(|entry| files_of(&entry.unwrap().path())).collect(),
        Err(_) => vec![module.with_extension("rs")],
    }
}

#[test]
fn no_module_uses_a_later_one() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let declared = root.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod "));
    let modules = Vec::from_iter(declared.filter_map(|name| name.strip_suffix(';')));
    assert!(modules.contains(&"queue"));
    for (rank, module) in modules.iter().enumerate() {
        for file in files_of(&source.join(module)) {
            let text = fs::read_to_string(&file).unwrap();
            let code = String::from_iter(text.lines().map(str::trim).filter(|line| !line.starts_with("//")));
            for later in &modules[rank + 1..] {
                let groups = code.split("crate::{").skip(1).filter_map(|rest| rest.split(';').next());
                let is_later = |path: &str| path.trim().starts_with(&format!("{later}::"));
                let mut paths =
                    groups.flat_map(|group| group.split(',')).chain(code.split("crate::").skip(1));
                assert!(!paths.any(is_later), "{} uses `{later}`", file.display());
            }
        }
    }
}
