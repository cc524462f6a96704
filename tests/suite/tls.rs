//! TLS, to the real rsyslog and to servers of our own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rlog::sinks::{BufferedSink, ShipSink};
use rlog::{Logger, default_logger, info};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::child::{Guarded, case, have, read, system_program, wait_until};
use crate::evidence::*;

/// Writes `ca.pem` and `other-ca.pem`, and a `.pem` and a `.key` for each party.
fn issue_certificates(folder: &Path) {
    let parameters = |name: &str, hosts: &[&str]| {
        let mut parameters =
            CertificateParams::new(Vec::from_iter(hosts.iter().map(|&host| host.into()))).unwrap();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters
    };
    let [ca, other] = ["ca", "other-ca"].map(|name| {
        let mut parameters = parameters(name, &[]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let ca = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        fs::write(folder.join(format!("{name}.pem")), ca.pem()).unwrap();
        ca
    });
    for (name, host, issuer, last_year) in [
        ("server", "127.0.0.1", &ca, 2090),
        ("misnamed", "logs.example", &ca, 2090),
        ("expired", "127.0.0.1", &ca, 2001),
        ("client", "shop.example", &ca, 2090),
        ("stranger", "shop.example", &other, 2090),
    ] {
        let (mut parameters, key) = (parameters(name, &[host]), KeyPair::generate().unwrap());
        parameters.not_after = date_time_ymd(last_year, 1, 1);
        fs::write(folder.join(format!("{name}.pem")), parameters.signed_by(&key, issuer).unwrap().pem())
            .unwrap();
        fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}

/// An rsyslog that presents the certificate of `party`, and stores messages in `out`.
fn rsyslog(folder: &Path, party: &str, clients: &str) -> Option<(Guarded, u16)> {
    let program = system_program("rsyslogd")?;
    let mut libraries = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    have("rsyslog-gnutls", libraries.any(|path| path.join("rsyslog/lmnsd_gtls.so").exists())).then_some(())?;
    issue_certificates(folder);
    let at = folder.display();
    let conf = format!(
        r#"global(workDirectory="{at}" defaultNetstreamDriver="gtls" defaultNetstreamDriverCAFile="{at}/ca.pem"
            defaultNetstreamDriverCertFile="{at}/{party}.pem" defaultNetstreamDriverKeyFile="{at}/{party}.key")
        module(load="imtcp" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="{clients}")
        input(type="imtcp" address="127.0.0.1" port="0" listenPortFileName="{at}/port" ruleset="remote")
        template(name="t" type="string" string="%rawmsg%\n")
        ruleset(name="remote") {{ action(type="omfile" file="{at}/out" template="t") }}
        action(type="omfile" file="{at}/own")"#
    );
    fs::write(folder.join("rsyslog.conf"), conf).unwrap();
    let arguments = ["-nf", &format!("{at}/rsyslog.conf"), "-i", &format!("{at}/pid")];
    let daemon = Guarded(Command::new(program).args(arguments).stderr(Stdio::null()).spawn().unwrap());
    let port = || read(folder.join("port")).trim().parse::<u16>();
    wait_until("rsyslog", || port().is_ok_and(|port| TcpStream::connect(("127.0.0.1", port)).is_ok()));
    Some((daemon, port().unwrap()))
}

#[derive(PartialEq)]
enum Clients {
    Any,
    Certified,
}

/// Gives the server's side of TLS for a connection.
fn acceptor(
    folder: &Path,
    clients: Clients,
) -> impl Fn(TcpStream) -> StreamOwned<ServerConnection, TcpStream> + use<> {
    issue_certificates(folder);
    let chain = vec![CertificateDer::from_pem_file(folder.join("server.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(folder.join("server.key")).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.join("ca.pem")).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let verifier = if clients == Clients::Certified { verifier } else { verifier.allow_unauthenticated() };
    let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_client_cert_verifier(verifier.build().unwrap());
    let config = Arc::new(config.with_single_cert(chain, key).unwrap());
    move |socket| StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket)
}

#[test]
fn rsyslog_gets_everything_with_and_without_a_client_certificate() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..10_000);
    });
    for (clients, scheme, cert, key) in [
        ("anon", "syslog+tls", "", ""),
        ("x509/certvalid", "syslog+tls", "client.pem", "client.key"),
        ("x509/certvalid", "tls", "both.pem", "stranger.key"),
    ] {
        let program = program.fresh();
        let Some((_daemon, port)) = rsyslog(program.folder.path(), "server", clients) else { return };
        fs::write(program.path("both.pem"), program.read("client.key") + &program.read("client.pem"))
            .unwrap();
        let launch = program.launch("").env("RLOG_SHIP_TO", format!("{scheme}://127.0.0.1:{port}"));
        let launch = launch.env("RLOG_TLS_CA", "ca.pem").env("RLOG_TLS_CERT", cert).env("RLOG_TLS_KEY", key);
        assert_eq!(launch.run().stderr, "");
        wait_until("the last record", || program.read("out").contains("<0:9999>"));
        assert_complete(&program.read("out"), 1, 10_000);
    }
}

#[test]
fn a_certificate_that_is_wrong_on_either_side_sends_nothing_and_names_the_cause() {
    for (server, ca, client, told) in [
        ("server", "other-ca.pem", "client", "unknown issuer"),
        ("misnamed", "ca.pem", "client", "not valid for name \"127.0.0.1\""),
        ("expired", "ca.pem", "client", "has expired"),
        ("server", "missing.pem", "client", "missing.pem: No such file"),
        ("server", "client.key", "client", "client.key: it holds no certificate"),
        ("server", "ca.pem", "stranger", "client certificate"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let Some((_daemon, port)) = rsyslog(folder.path(), server, "x509/certvalid") else { return };
        let path = |name: &str| folder.path().join(name);
        let sink = ShipSink::new(format!("syslog+tls://127.0.0.1:{port}").parse().unwrap()).tls_ca(path(ca));
        let log = Logger::new(
            sink.tls_cert(path(&format!("{client}.pem"))).tls_key(path(&format!("{client}.key"))),
        );
        info!(logger: log, "secret");
        let error = log.close().unwrap_err().to_string();
        assert!(error.contains(told), "{told:?} is not in {error:?}");
        assert_eq!((log.stats().dropped, &*read(path("out"))), (1, ""));
    }
}

#[test]
fn renewed_files_are_read_at_the_next_connect() {
    let program = child!(|| {
        rlog::set_error_handler(|_| _ = fs::copy("ca.pem", "other-ca.pem").unwrap());
        let sink = ShipSink::new(case().parse().unwrap()).tls_ca("other-ca.pem");
        let log = Logger::new(BufferedSink::new(sink.wait_for_collector(true)));
        log_numbered(&log, 0, 0..100);
        wait_until("the last record", || read("out").contains("<0:99>"));
        assert_complete(&read("out"), 1, 100);
        assert_eq!(read("ca.pem"), read("other-ca.pem"));
    });
    if let Some((_daemon, port)) = rsyslog(program.folder.path(), "server", "anon") {
        program.launch(&format!("syslog+tls://127.0.0.1:{port}")).run();
    }
}

#[test]
fn nothing_falls_back_to_plain_text() {
    let folder = tempfile::tempdir().unwrap();
    issue_certificates(folder.path());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("tls://{}", listener.local_addr().unwrap());
    let heard = std::thread::spawn(move || {
        let (mut socket, mut heard) = (listener.accept().unwrap().0, Vec::new());
        std::io::Write::write_all(&mut socket, b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
        let _ = std::io::Read::read_to_end(&mut socket, &mut heard);
        heard
    });
    let log = Logger::new(ShipSink::new(address.parse().unwrap()).tls_ca(folder.path().join("ca.pem")));
    info!(logger: log, "secret");
    let error = log.close().unwrap_err().to_string();
    assert!(error.contains("does not speak TLS"), "{error}");
    assert!(!String::from_utf8_lossy(&heard.join().unwrap()).contains("secret"));
}

#[test]
fn a_slow_reader_gets_long_lines_whole_and_nothing_that_the_tls_crate_logs() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let padding = "x".repeat(100_000);
        for number in 0..200 {
            info!(padding; "<0:{number}>");
        }
        rlog::close().unwrap();
        assert_eq!(rlog::stats().dropped, 0);
    });
    let (accept, listener) =
        (acceptor(program.folder.path(), Clients::Any), TcpListener::bind("127.0.0.1:0").unwrap());
    let launch =
        program.launch("").env("RLOG_OUTPUT_A_TO", format!("tls://{}", listener.local_addr().unwrap()));
    let launch = launch.env("RLOG_OUTPUT_A_OVERFLOW", "block").env("RLOG_OUTPUT_A_TLS_CA", "ca.pem");
    let running = launch.env("RLOG_LOG_LEVEL", "TRACE").start();
    let lines = BufReader::new(accept(listener.accept().unwrap().0)).lines().map(|line| {
        std::thread::sleep(std::time::Duration::from_millis(2));
        serde_json::from_str::<serde_json::Value>(&line.unwrap()).unwrap()["msg"].to_string() + "\n"
    });
    let text: String = lines.collect();
    assert_complete(&text, 1, 200);
    assert_eq!((text.lines().count(), &*running.succeed().stderr), (200, ""));
}

#[cfg(feature = "otlp")]
#[test]
fn otlp_goes_over_https_and_trusts_the_systems_roots_unless_a_ca_is_named() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..5000);
    });
    let accept = acceptor(program.folder.path(), Clients::Any);
    let receiver = crate::receiver::Receiver::behind([], move |socket| Box::new(accept(socket)));
    let launch =
        || program.launch("").env("RLOG_SHIP_TO", format!("otlp+https://127.0.0.1:{}", receiver.port));
    for variable in ["RLOG_TLS_CA", "OTEL_EXPORTER_OTLP_CERTIFICATE", "SSL_CERT_FILE"] {
        assert_eq!(launch().env(variable, "ca.pem").run().stderr, "");
        assert_complete(&receiver.text_from(0), 1, 5000);
        receiver.requests().clear();
    }
    let stderr = launch().env("SSL_CERT_FILE", "ca.pem").env("RLOG_TLS_CA", "other-ca.pem").run().stderr;
    assert!(stderr.contains("unknown issuer") && receiver.requests().is_empty(), "{stderr}");
}

#[cfg(feature = "otlp")]
#[test]
fn the_fleet_recipe_reaches_a_collector_that_asks_for_a_client_certificate() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        info!("hello");
    });
    let accept = acceptor(program.folder.path(), Clients::Certified);
    let receiver = crate::receiver::Receiver::behind([], move |socket| Box::new(accept(socket)));
    let recipe = crate::manual::snippet("otlp+https").replace("/etc/shop/", "");
    let recipe = recipe.replace("logs.example:4318", &format!("127.0.0.1:{}", receiver.port));
    let launch = || {
        recipe
            .lines()
            .filter_map(|line| line.split_once('='))
            .fold(program.launch(""), |launch, (name, value)| launch.env(name, value))
    };
    assert_eq!((&*launch().run().stderr, &*receiver.text_from(0)), ("", "hello\n"));
    assert_eq!(receiver.requests()[0].resource()["deployment.environment.name"], "prod");
    let stderr = launch().env("RLOG_TLS_CERT", "").env("RLOG_TLS_KEY", "").run().stderr;
    assert!(stderr.contains("CertificateRequired") && receiver.requests().len() == 1, "{stderr}");
}

#[test]
fn explain_says_when_no_address_uses_the_tls_files() {
    let reason = |address: &str| {
        let config = rlog::Config::new().ship_to(address.parse().unwrap()).tls_ca("ca.pem");
        config.explain().into_iter().find(|setting| setting.name == "RLOG_TLS_CA").unwrap().ignored
    };
    assert!(reason("tcp://127.0.0.1:9").unwrap().contains("TLS") && reason("tls://127.0.0.1:9").is_none());
}
