//! A small HTTP service in which every line of a request carries its id, whether it comes from rlog,
//! from `tracing`, or from a dependency that uses `log`.
//!
//! Run it with `--features tracing`. Given a port it serves there, and on SIGTERM or Ctrl-C finishes the
//! requests under way. Otherwise it makes three requests of itself and ends.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rlog::{Context, Preset};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tracing::Instrument;

const LONGEST_REQUEST: u64 = 8192;
const TIMEOUT: Duration = Duration::from_secs(10);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    Preset::Console.enable();
    rlog::install_tracing_bridge()?;

    let port: Option<u16> = std::env::args().nth(1).map(|port| port.parse()).transpose()?;
    let listener = TcpListener::bind(("127.0.0.1", port.unwrap_or(0))).await?;
    let address = listener.local_addr()?;
    let stop = stop_signal()?;
    rlog::audit!(address; "listening");
    let server = tokio::spawn(serve(listener, stop));
    if port.is_some() {
        server.await?;
        rlog::audit!("stopped");
    } else {
        for path in ["/orders/41", "/orders/latest", "/orders/42"] {
            get(address, path).await?;
        }
    }
    Ok(rlog::close()?)
}

/// rlog leaves a signal to a program that handles it.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut terminate = tokio::signal::windows::ctrl_close()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
    })
}

async fn serve(listener: TcpListener, stop: impl Future<Output = ()>) {
    let (mut requests, mut stop) = (JoinSet::new(), std::pin::pin!(stop));
    for id in 1u64.. {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((stream, _)) => drop(requests.spawn(Context::current().with("id", id).scope(handle(stream)))),
            Err(error) => rlog::warn!(every: Duration::from_secs(5), error:err; "cannot accept"),
        }
        while requests.try_join_next().is_some() {}
    }
    rlog::audit!("shutting down");
    requests.join_all().await;
}

async fn handle(mut stream: TcpStream) {
    let answered = tokio::time::timeout(TIMEOUT, answer(&mut stream)).await;
    if let Err(error) = answered.unwrap_or_else(|late| Err(late.into())) {
        rlog::warn!(error:err; "the client went away");
    }
}

async fn answer(stream: &mut TcpStream) -> io::Result<()> {
    let (start, mut lines) = (Instant::now(), BufReader::new((&mut *stream).take(LONGEST_REQUEST)).lines());
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let path = request.split(' ').nth(1).unwrap_or_default();
    rlog::info!(path; "received");

    let (status, body) =
        match database::order(path).instrument(tracing::info_span!("load", table = "orders")).await {
            Ok(order) => (200, order),
            Err(error) => {
                rlog::error!(error:err; "no order");
                (404, "no such order".into())
            }
        };
    tracing::info!(status, took = ?start.elapsed(), "served");
    stream.write_all(format!("HTTP/1.1 {status} \r\nconnection: close\r\n\r\n{body}\n").as_bytes()).await
}

async fn get(address: SocketAddr, path: &str) -> io::Result<()> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(format!("GET {path} HTTP/1.1\r\nhost: {address}\r\n\r\n").as_bytes()).await?;
    stream.read_to_end(&mut Vec::new()).await.map(drop)
}

/// Stands for a crate that knows nothing of rlog or of request ids.
mod database {
    use anyhow::Context;

    pub async fn order(path: &str) -> anyhow::Result<String> {
        let number: u32 = path.trim_start_matches("/orders/").parse().context("that is no order number")?;
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        log::info!(target: "database", rows = 1; "queried");
        Ok(format!("order {number}"))
    }
}
