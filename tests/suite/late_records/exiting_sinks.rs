//! Sinks that end the process themselves.

use super::*;

#[test]
fn a_sink_that_ends_the_process_does_not_cost_other_sinks_their_flush() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let exiting =
            FnSink::new(|record| if record.message() == "exit" { process::exit(0) } else { Ok(()) });
        let exiting: Box<dyn LogSink> =
            if case().contains("queued") { Box::new(BufferedSink::new(exiting)) } else { Box::new(exiting) };
        let log = if case().contains("beside") {
            rlog::set_default(Logger::new(MultiSink::new().with(exiting).with(Buffering::default())));
            default_logger()
        } else {
            rlog::set_default(Logger::new(Buffering::default()));
            Logger::new(exiting)
        };
        info!("kept");
        info!(logger: log, "exit");
        hang()
    });
    for case in ["direct", "queued", "direct, beside it", "queued, beside it"] {
        let program = program.fresh();
        program.launch(case).run();
        assert!(program.read("flushed").starts_with("kept\n"), "{case}");
    }
}

#[test]
fn a_writer_that_logs_to_itself_and_ends_the_process_is_told_of_the_loss() {
    struct Exiting;
    impl Write for Exiting {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            info!("last words");
            process::exit(0)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let program = child!(|| {
        rlog::set_output(Exiting);
        info!("go");
    });
    let stderr = program.run().stderr;
    assert_eq!(told_as_lost(&stderr), 1, "{stderr}");
}

#[test]
fn a_sink_that_ends_the_process_in_each_flush_holds_the_exit_for_the_stall_timeout() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        rlog::set_default(Logger::new(OnFlush(|| process::exit(7))));
        let _ = rlog::flush();
    });
    assert_eq!(program.launch("").start().wait().status.code(), Some(7));
}
