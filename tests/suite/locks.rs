//! File systems whose locks fail, and children that cannot get a lock of their own.

use rlog::sinks::{BufferedSink, FileSink, Naming};
use rlog::{Logger, info};

use crate::child::{case, fork, may_mount, reap, shell, wait_until};
use crate::evidence::*;

#[test]
fn a_spool_that_cannot_be_locked_is_left_alone() {
    let program = child!(|| assert_eq!(bare_file(".").recover().unwrap(), 0));
    let file = bare_file(&program.folder).open().unwrap();
    let log = Logger::new(BufferedSink::builder().crash_safe(true).build(file));
    info!(logger: log, "once");
    let stderr = program.launch_with_faults("").env("LOCKS", "none").run().stderr;
    assert!(stderr.contains("may be in use and is left alone"), "{stderr}");
    assert!(names(&program.folder)[0].ends_with(".spool"));
    log.close().unwrap();
    assert_eq!(program.read("app.log"), "once\n");
}

#[test]
fn a_timestamped_file_is_removed_only_if_it_is_known_to_be_finished() {
    let timed = |folder: &std::path::Path| {
        FileSink::builder(folder.join("app.log")).naming(Naming::Timestamped).generations(1).max_bytes(1)
    };
    let program = child!(|| log_numbered(&Logger::new(timed(".".as_ref()).open().unwrap()), 1, 0..5));
    for (locks, files_left) in [("nfs", 2), ("none", 6)] {
        let program = program.fresh();
        let live = Logger::new(timed(program.folder.path()).open().unwrap());
        log_numbered(&live, 0, 0..1);
        let own = names(&program.folder).remove(0);
        program.launch_with_faults("").env("LOCKS", locks).run();
        assert_eq!((count(&program.read(&own)), names(&program.folder).len()), (1, files_left), "{locks}");
    }
}

#[test]
fn processes_that_share_a_path_without_locks_lose_no_line() {
    let program = child!(|| {
        let log = Logger::new(bare_file(".").max_bytes(500).generations(999).open().unwrap());
        log_numbered(&log, case().parse().unwrap(), 0..3000);
    });
    let all =
        ["0", "1", "2", "3"].map(|source| program.launch_with_faults(source).env("LOCKS", "none").start());
    all.into_iter().for_each(|running| drop(running.succeed()));
    let files = generations(&program.folder);
    assert_complete(&files.concat(), 4, 3000);
    assert!(files.len() > 5, "it still rotates");
}

#[test]
fn a_child_with_no_proc_does_not_take_its_parents_lock_for_its_own() {
    let program = child!(|| {
        shell("mount -t tmpfs none /proc");
        let log = Logger::new(bare_file(".").max_bytes(2000).generations(999).open().unwrap());
        log_numbered(&log, 0, 0..1);
        let child = fork(|| log_numbered(&log, 1, 0..3000));
        wait_until("the child", || generations(".").len() > 1);
        log_numbered(&log, 0, 1..3000);
        reap(child);
    });
    if may_mount() {
        assert_eq!(program.launch_under(&["unshare", "--mount"], "").run().stderr, "");
        let files = generations(&program.folder);
        assert_complete(&files.concat(), 2, 3000);
        assert!(files.iter().all(|text| text.len() <= 2000));
    }
}
