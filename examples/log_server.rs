//! Accepts lines over TCP on loopback and stores them with the log-server preset.
//!
//! `log_server [PORT]` prints its address and runs until it is stopped. It serves at most 64
//! connections at once, stores a line longer than 64 KiB in pieces, and hangs up after ten idle minutes.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rlog::{info, warn};

const MOST_CONNECTIONS: usize = 64;
const LONGEST_LINE: u64 = 64 << 10;
const IDLE_LIMIT: Duration = Duration::from_secs(600);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::args().nth(1).map_or(Ok(0), |port| port.parse())?;
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    rlog::enable_default_for_log_server();
    println!("listening on {}", listener.local_addr()?);

    let seats = Arc::new(());
    for stream in listener.incoming() {
        match stream {
            Ok(_) if Arc::strong_count(&seats) > MOST_CONNECTIONS => {
                warn!("too many connections; refused one")
            }
            Ok(stream) => {
                let seat = seats.clone();
                thread::spawn(move || {
                    store(stream).unwrap_or_else(|error| warn!(error:%; "a connection failed"));
                    drop(seat);
                });
            }
            Err(error) => {
                warn!(error:%; "cannot accept a connection");
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
    Ok(())
}

fn store(stream: TcpStream) -> io::Result<()> {
    stream.set_read_timeout(Some(IDLE_LIMIT))?;
    let log = rlog::default_logger().with_field("peer", stream.peer_addr()?);
    let (mut reader, mut line) = (BufReader::new(stream), Vec::new());
    while reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
        info!(logger: log, "{}", String::from_utf8_lossy(&line));
        line.clear();
    }
    Ok(())
}
