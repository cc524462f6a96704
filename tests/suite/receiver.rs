//! An OTLP collector that answers as it is told to, and keeps what it is sent.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use prost::Message;
use serde_json::{Value as Json, json};

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

/// What it does with one request.
#[derive(Clone)]
pub enum Answer {
    Bytes(Vec<u8>),
    /// These bytes, and then it hangs up.
    Last(Vec<u8>),
    /// An acknowledgement, after this long.
    Late(Duration),
    /// The first bytes once, and then the others without end, each after a pause.
    Endless(&'static str, &'static str, Duration),
    Silence,
}

impl Answer {
    pub fn ok() -> Self {
        Self::of("200 OK", "content-type: application/x-protobuf\r\n", b"")
    }

    pub fn of(status: &str, headers: &str, body: &[u8]) -> Self {
        let head = format!("HTTP/1.1 {status}\r\n{headers}content-length: {}\r\n\r\n", body.len());
        Self::Bytes([head.as_bytes(), body].concat())
    }
}

pub struct Request {
    /// As in `POST /v1/logs HTTP/1.1`.
    pub line: String,
    pub headers: BTreeMap<String, String>,
    pub message: ExportLogsServiceRequest,
    pub at: Instant,
    pub connection: usize,
}

impl Request {
    /// Each with the name of its scope.
    pub fn records(&self) -> impl Iterator<Item = (&str, &LogRecord)> {
        let scopes = self.message.resource_logs.iter().flat_map(|logs| &logs.scope_logs);
        scopes.flat_map(|logs| {
            logs.log_records.iter().map(|record| (&*logs.scope.as_ref().unwrap().name, record))
        })
    }

    /// The messages, a line each.
    pub fn text(&self) -> String {
        self.records().map(|(_, record)| format!("{}\n", to_json(&record.body).as_str().unwrap())).collect()
    }

    pub fn resource(&self) -> Json {
        to_object(&self.message.resource_logs[0].resource.as_ref().unwrap().attributes)
    }
}

pub fn to_object(pairs: &[KeyValue]) -> Json {
    let object: serde_json::Map<_, _> =
        pairs.iter().map(|pair| (pair.key.clone(), to_json(&pair.value))).collect();
    assert_eq!(object.len(), pairs.len(), "a key stands twice");
    object.into()
}

fn to_json(value: &Option<AnyValue>) -> Json {
    match &value.as_ref().unwrap().value {
        None => Json::Null,
        Some(Any::StringValue(text)) => json!(text),
        Some(Any::BoolValue(value)) => json!(value),
        Some(Any::IntValue(value)) => json!(value),
        Some(Any::DoubleValue(value)) => json!(value),
        Some(Any::ArrayValue(list)) => list.values.iter().map(|item| to_json(&Some(item.clone()))).collect(),
        Some(Any::KvlistValue(map)) => to_object(&map.values),
        Some(other) => panic!("{other:?}"),
    }
}

#[derive(Clone)]
pub struct Receiver {
    pub port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
    answers: Arc<Mutex<VecDeque<Answer>>>,
}

impl Receiver {
    /// It gives these answers in turn, and acknowledges every request after them.
    pub fn new(answers: impl IntoIterator<Item = Answer>) -> Self {
        Self::behind(answers, |socket| Box::new(socket))
    }

    /// The same, with each connection passed through `wrap`.
    pub fn behind(
        answers: impl IntoIterator<Item = Answer>,
        wrap: impl Fn(TcpStream) -> Box<dyn Duplex> + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let answers = Arc::new(Mutex::new(answers.into_iter().collect()));
        let receiver =
            Self { port: listener.local_addr().unwrap().port(), requests: Arc::default(), answers };
        let serving = receiver.clone();
        thread::spawn(move || {
            for (connection, socket) in listener.incoming().enumerate() {
                let (serving, stream) = (serving.clone(), wrap(socket.unwrap()));
                thread::spawn(move || serving.serve(BufReader::new(stream), connection));
            }
        });
        receiver
    }

    pub fn address(&self) -> String {
        format!("otlp+http://127.0.0.1:{}", self.port)
    }

    pub fn requests(&self) -> MutexGuard<'_, Vec<Request>> {
        self.requests.lock().unwrap()
    }

    /// The messages of the requests from the one with this index on.
    pub fn text_from(&self, first: usize) -> String {
        self.requests().iter().skip(first).map(Request::text).collect()
    }

    fn serve(&self, mut stream: BufReader<Box<dyn Duplex>>, connection: usize) -> io::Result<()> {
        loop {
            let head = (&mut stream).lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
            let head = head.collect::<io::Result<Vec<_>>>()?;
            let Some((line, headers)) = head.split_first() else { return Ok(()) };
            let headers = headers.iter().map(|header| header.split_once(": ").unwrap());
            let headers: BTreeMap<_, _> =
                headers.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
            let (mut body, mut plain) = (vec![0; headers["content-length"].parse().unwrap()], Vec::new());
            stream.read_exact(&mut body)?;
            flate2::read::GzDecoder::new(&*body).read_to_end(&mut plain).unwrap();
            let message = ExportLogsServiceRequest::decode(&*plain).unwrap();
            self.requests().push(Request {
                line: line.clone(),
                headers,
                message,
                at: Instant::now(),
                connection,
            });
            let mut answer = self.answers.lock().unwrap().pop_front().unwrap_or_else(Answer::ok);
            if let Answer::Late(time) = answer {
                thread::sleep(time);
                answer = Answer::ok();
            }
            let out = stream.get_mut();
            match answer {
                Answer::Bytes(bytes) => out.write_all(&bytes)?,
                Answer::Last(bytes) => return out.write_all(&bytes),
                Answer::Endless(first, rest, pause) => {
                    out.write_all(first.as_bytes())?;
                    loop {
                        thread::sleep(pause);
                        out.write_all(rest.as_bytes())?;
                    }
                }
                Answer::Silence | Answer::Late(_) => {}
            }
        }
    }
}
