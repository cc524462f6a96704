//! The examples, run as their readers would run them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Once;

use crate::child::{Guarded, read, wait_until};
use crate::evidence::*;

pub fn built(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    let built = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples");
    let name =
        &if name.contains('.') { name.to_owned() } else { format!("{name}{}", std::env::consts::EXE_SUFFIX) };
    // `cargo test` builds them, but `cargo test --test suite` does not.
    if cfg!(unix) && !built.join(name).exists() {
        BUILD.call_once(|| {
            drop(
                Command::new(env!("CARGO"))
                    .args(["build", "--examples", "--features", "gzip,otlp,serde,tls,tracing"])
                    .output(),
            )
        });
    }
    built.join(name)
}

pub fn example(name: &str, folder: impl AsRef<Path>) -> Command {
    let mut command = Command::new(built(name));
    command.current_dir(&folder).env_clear().envs(crate::child::needed_variables());
    command.env("TMPDIR", folder.as_ref()).env("TMP", folder.as_ref());
    command
}

#[test]
fn the_self_contained_examples_end_well_and_show_their_point() {
    let points = [
        ("service", "service.2.log", true),
        ("compose", "2 alarms", true),
        ("outputs", "[db] looking up service=shop order=2", true),
        ("tuning", "\"msg\":\"slow query\"", true),
        ("tree", "    main.db.pool: DEBUG", cfg!(feature = "json-config")),
        ("tokio_service", "served id=3 status=200", cfg!(all(feature = "log", feature = "tracing"))),
    ];
    for (name, point, _) in points.into_iter().filter(|(.., built)| *built) {
        let folder = tempfile::tempdir().unwrap();
        let output = example(name, &folder).output().unwrap();
        let shown = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() && shown.contains(point), "{name}: {shown}");
    }
}

#[test]
fn pipe_keeps_any_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let mut pipe = Guarded(
        example("pipe", &folder).args(["app.log", "500", "99"]).stdin(Stdio::piped()).spawn().unwrap(),
    );
    let lines: String = (0..200).map(|n| format!("<0:{n}>\n")).collect();
    pipe.0.stdin.take().unwrap().write_all(&[lines.as_bytes(), b"\xff\x00 no line break"].concat()).unwrap();
    assert!(pipe.wait().success());
    assert_complete(&generations(&folder).concat(), 1, 200);
    assert!(read(folder.path().join("app.log")).ends_with(": \\xff\\x00 no line break\n"));
}

#[test]
fn log_server_stores_lines_and_splits_long_ones() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Guarded(example("log_server", &folder).stdout(Stdio::piped()).spawn().unwrap());
    let greeting = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    write!(
        TcpStream::connect(greeting.rsplit(' ').next().unwrap()).unwrap(),
        "{}\nlast\n",
        "é".repeat(50_000)
    )
    .unwrap();
    let stored = || read(folder.path().join("log_server.log"));
    wait_until("the lines", || stored().contains("last peer=127.0.0.1:"));
    assert_eq!((stored().matches('é').count(), stored().lines().count()), (50_000, 4));
}

#[test]
fn pipe_gives_the_same_for_crlf_as_for_lf() {
    let through_pipe = |line_end: &str| {
        let folder = tempfile::tempdir().unwrap();
        let mut pipe =
            Guarded(example("pipe", &folder).arg("app.log").stdin(Stdio::piped()).spawn().unwrap());
        // The long ones end on either side of where `pipe` splits a line.
        let long = [2, 1, 0].map(|short| "x".repeat((1 << 20) - short));
        let lines = ["first", "", "lone \r inside", &long[0], &long[1], &long[2], "last"];
        pipe.0.stdin.take().unwrap().write_all((lines.join(line_end) + line_end).as_bytes()).unwrap();
        assert!(pipe.wait().success());
        let stored = read(folder.path().join("app.log"));
        stored.split_inclusive('\n').map(|line| line[26..].to_owned()).collect::<Vec<_>>()
    };
    let with_lf = through_pipe("\n");
    assert!(with_lf[2].ends_with("lone \\r inside\n") && through_pipe("\r\n") == with_lf);
}

#[cfg(all(feature = "log", feature = "tracing"))]
#[test]
fn every_line_of_a_request_to_the_tokio_service_has_its_id() {
    let folder = tempfile::tempdir().unwrap();
    let stdout = example("tokio_service", &folder).output().unwrap().stdout;
    let lines: Vec<_> = str::from_utf8(&stdout).unwrap().lines().skip(1).collect();
    assert_eq!(lines.len(), 9);
    for (id, request) in (1..).zip(lines.chunks(3)) {
        assert!(request.iter().all(|line| line.contains(&format!(" id={id} "))), "{request:?}");
    }
    assert!(
        lines[1].ends_with("queried id=1 table=orders rows=1")
            && lines[4].contains("error.sources=[\"invalid")
    );
}
