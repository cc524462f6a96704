//! One HTTP/1.1 request and its reply, within limits of time and size. `ureq-proto` speaks the
//! protocol, and the socket stays ours so that a closing queue can see that the wait is alive.

use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use ureq_proto::BodyMode;
use ureq_proto::client::state::{RecvBody, RecvResponse};
use ureq_proto::client::{Call, RecvBodyResult, RecvResponseResult, SendRequestResult};
use ureq_proto::http::{HeaderValue, Request, Response, header};

use super::{options::Options, url::Url};
use crate::destination::net::{stream::is_transient, tcp::Tcp};
use crate::runtime::{progress, shutdown};

/// The most that is read of a reply, its head included.
pub(super) const REPLY_BYTES: usize = 256 << 10;
const POLL: Duration = Duration::from_millis(10);
const USER_AGENT: &str = concat!("rlog/", env!("CARGO_PKG_VERSION"));

pub(super) struct Reply {
    pub head: Response<()>,
    pub body: io::Result<Vec<u8>>,
    pub keeps_connection: bool,
}

/// Why an exchange did not come to its end.
pub(super) enum Failure {
    Broken(io::Error),
    Late(io::Error),
    /// The reply passed the size limit.
    Endless(io::Error),
    NotHttp(io::Error),
}

impl From<ureq_proto::Error> for Failure {
    fn from(error: ureq_proto::Error) -> Self {
        if error == ureq_proto::Error::HttpParseTooManyHeaders {
            return Self::Endless(io::Error::other("the reply has too many headers"));
        }
        let text = format!("it does not speak HTTP/1.1, as a port for gRPC or TLS does not ({error})");
        Self::NotHttp(io::Error::new(io::ErrorKind::InvalidData, text))
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        if cause.kind() == io::ErrorKind::InvalidData { Self::NotHttp(cause) } else { Self::Broken(cause) }
    }
}

impl Failure {
    fn into_cause(self) -> io::Error {
        let (Self::Broken(cause) | Self::Late(cause) | Self::Endless(cause) | Self::NotHttp(cause)) = self;
        cause
    }

    fn hung_up() -> Self {
        Self::Broken(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the collector hung up before it had answered",
        ))
    }

    /// For a state that the request, as it is built here, does not lead to.
    fn out_of_step() -> Self {
        Self::NotHttp(io::Error::other("the exchange is out of step"))
    }
}

/// Whether a connection that was kept is still open, with nothing said on it since.
pub(super) fn is_idle(tcp: &mut Tcp) -> bool {
    tcp.read(&mut [0]).is_err_and(|error| is_transient(&error))
}

/// Posts `body`, which is gzipped protobuf.
pub(super) fn post(tcp: &mut Tcp, url: &Url, options: &Options, body: &[u8]) -> Result<Reply, Failure> {
    let (head, call) = begin(url, options, body.len())?;
    let mut exchange =
        Exchange { tcp, start: Instant::now(), limit: options.timeout(), input: Vec::new(), used: 0 };
    match exchange.write(&head).and_then(|()| exchange.write(body)) {
        Ok(()) => exchange.read_reply(call),
        // A collector may refuse a request, and say why, before it has read all of it.
        Err(failure) => match exchange.read_reply(call) {
            Ok(reply) if !reply.head.status().is_success() => Ok(Reply { keeps_connection: false, ..reply }),
            Err(refusal @ Failure::NotHttp(_)) => Err(refusal),
            _ => Err(failure),
        },
    }
}

/// The head of the request, and the call as it stands once the body has followed.
fn begin(url: &Url, options: &Options, length: usize) -> Result<(Vec<u8>, Call<RecvResponse>), Failure> {
    let mut request = Request::post(url.target.clone())
        .header(header::HOST, &url.authority)
        .header(header::USER_AGENT, USER_AGENT)
        .header(header::CONTENT_TYPE, "application/x-protobuf")
        .header(header::CONTENT_ENCODING, "gzip")
        .header(header::CONTENT_LENGTH, HeaderValue::from(length))
        .body(())
        .map_err(|_| Failure::out_of_step())?;
    request.headers_mut().extend(options.headers.clone());
    let lines = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    let mut head = vec![0; lines.sum::<usize>() + url.target.as_str().len() + 64];
    let mut call = Call::new(request)?.proceed();
    let written = call.write(&mut head)?;
    head.truncate(written);
    let Some(SendRequestResult::SendBody(mut call)) = call.proceed()? else {
        return Err(Failure::out_of_step());
    };
    call.consume_direct_write(length)?;
    Ok((head, call.proceed().ok_or_else(Failure::out_of_step)?))
}

struct Exchange<'a> {
    tcp: &'a mut Tcp,
    start: Instant,
    limit: Duration,
    /// All of the reply that has come, and how much of that has been parsed.
    input: Vec<u8>,
    used: usize,
}

impl Exchange<'_> {
    /// Fails once the time is up. A closing queue waits for it, but no longer than for any sink.
    fn check_time(&self) -> Result<(), Failure> {
        let mut overdue = Some(self.limit).filter(|limit| self.start.elapsed() >= *limit);
        if let Some(since) = shutdown::closing_since().map(|since| since.max(self.start)) {
            overdue = overdue.or(Some(progress::stall_timeout()).filter(|limit| since.elapsed() >= *limit));
            progress::step();
        }
        let Some(limit) = overdue else { return Ok(()) };
        Err(Failure::Late(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no whole reply came in {limit:?}"),
        )))
    }

    fn write(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        while !bytes.is_empty() {
            match self.tcp.write(bytes) {
                Ok(0) => return Err(Failure::hung_up()),
                Ok(written) => bytes = &bytes[written..],
                Err(error) if is_transient(&error) => std::thread::sleep(Duration::from_millis(1)),
                Err(error) => return Err(error.into()),
            }
            self.check_time()?;
        }
        Ok(())
    }

    /// Adds to the input. Returns whether there was any more.
    fn read_more(&mut self) -> Result<bool, Failure> {
        let mut piece = [0; 4096];
        if self.input.len() >= REPLY_BYTES {
            return Err(Failure::Endless(io::Error::other(format!(
                "the reply is longer than {REPLY_BYTES} bytes"
            ))));
        }
        loop {
            match self.tcp.read(&mut piece) {
                Ok(length) => {
                    self.input.extend_from_slice(&piece[..length]);
                    // A reply that trickles in has a time limit too.
                    if self.input.len() > length {
                        self.check_time()?;
                    }
                    return Ok(length > 0);
                }
                Err(error) if is_transient(&error) => self.check_time()?,
                Err(error) => return Err(error.into()),
            }
            self.tcp.wait_for_input(POLL);
        }
    }

    fn read_reply(&mut self, mut call: Call<RecvResponse>) -> Result<Reply, Failure> {
        let head = loop {
            let (used, head) = call.try_response(&self.input[self.used..], false)?;
            self.used += used;
            match head {
                Some(head) => break head,
                None if used == 0 && !self.read_more()? => return Err(Failure::hung_up()),
                None => {}
            }
        };
        let rest = match call.proceed() {
            Some(RecvResponseResult::RecvBody(call)) => self.read_body(call),
            Some(RecvResponseResult::Cleanup(call)) => Ok((Vec::new(), !call.must_close_connection())),
            _ => Ok((Vec::new(), false)),
        };
        let rest = match rest {
            // Only the rest would tell whether all of the batch was taken.
            Err(broken @ Failure::Broken(_)) if head.status().is_success() => return Err(broken),
            rest => rest,
        };
        let keeps_connection = matches!(rest, Ok((_, true))) && self.used == self.input.len();
        Ok(Reply { head, body: rest.map(|(body, _)| body).map_err(Failure::into_cause), keeps_connection })
    }

    /// The body, and whether the connection may be used again.
    fn read_body(&mut self, mut call: Call<RecvBody>) -> Result<(Vec<u8>, bool), Failure> {
        let (mut body, mut piece) = (Vec::new(), [0; 4096]);
        let runs_to_the_end = call.body_mode() == BodyMode::CloseDelimited;
        while runs_to_the_end || !call.can_proceed() {
            let (used, made) = call.read(&self.input[self.used..], &mut piece)?;
            self.used += used;
            body.extend_from_slice(&piece[..made]);
            if used == 0 && !self.read_more()? {
                let is_whole = runs_to_the_end || call.is_ended_chunked();
                return if is_whole { Ok((body, false)) } else { Err(Failure::hung_up()) };
            }
        }
        Ok((
            body,
            matches!(call.proceed(), Some(RecvBodyResult::Cleanup(call)) if !call.must_close_connection()),
        ))
    }
}
