//! Passwords, TLS and limits per address, as a node enforces them.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpStream},
    process::Command,
    sync::Arc,
    thread,
};

use rcgen::ExtendedKeyUsagePurpose;
use ringcache_e2e::{
    certificates::{Authority, Issued},
    process::{PortBlock, Server, binary},
    wait,
};
use ringcache_topology::{
    handshake::{Credentials, Dialer, Purpose},
    tls::{Identity, peer_name},
};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, pki_types::ServerName};
use tempfile::TempDir;

use crate::{
    http::Api,
    standalone,
    wire::{Wire, encode},
};

type Secure = StreamOwned<ClientConnection, TcpStream>;

/// `tls.crt`, `tls.key` and `ca.crt`.
fn issue(authority: &Authority, usages: &[ExtendedKeyUsagePurpose]) -> [String; 3] {
    let Issued { certificate, key, authority } = authority.issue(&["localhost"], usages);
    [certificate, key, authority]
}

fn trusting(authority: &Authority) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(authority.0.der().clone()).unwrap();
    #[allow(deprecated, reason = "the server's own provider")]
    let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth().into()
}

fn install(folder: &TempDir, files: &[String; 3]) {
    ["tls.crt", "tls.key", "ca.crt"]
        .iter()
        .zip(files)
        .for_each(|(name, pem)| fs::write(folder.path().join(name), pem).unwrap());
}

fn connect(port: u16, config: Arc<ClientConfig>, name: ServerName<'static>) -> Secure {
    StreamOwned::new(
        ClientConnection::new(config, name).unwrap(),
        TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap(),
    )
}

fn as_client(port: u16, authority: &Authority) -> Secure {
    connect(port, trusting(authority), "localhost".try_into().unwrap())
}

/// Sends the request, and reads as many bytes as are expected.
fn exchange(stream: &mut Secure, request: &[u8], expected: &[u8]) -> io::Result<()> {
    let mut reply = vec![0; expected.len()];
    stream.write_all(request).and_then(|()| stream.read_exact(&mut reply))?;
    assert!(reply == expected, "{}", reply[..reply.len().min(100)].escape_ascii());
    Ok(())
}

#[test]
fn tls_guards_the_client_ports_and_follows_a_new_certificate() {
    let (folder, old, new) = (TempDir::new().unwrap(), Authority::generate(), Authority::generate());
    install(&folder, &issue(&old, &[]));
    let memcached = PortBlock::reserve();
    let (server, _ports) =
        standalone(&["--tls-dir", folder.path().to_str().unwrap(), "--memcached-port", &memcached.base.to_string()]);
    let mut stream = as_client(server.port, &old);

    // Both directions are far past the sockets' buffers, and the client writes it all before it reads.
    let value = vec![b'v'; 4 << 20];
    let requests = [encode(&[&b"SET"[..], b"k", &value]), encode(&["GET", "k"])].concat().repeat(4);
    exchange(&mut stream, &requests, &[&b"+OK\r\n$4194304\r\n"[..], &value, b"\r\n"].concat().repeat(4)).unwrap();
    exchange(&mut as_client(server.port + 1, &old), b"GET /health HTTP/1.0\r\n\r\n", b"HTTP/1.0 200").unwrap();
    let item = [&b"VALUE k 0 4194304\r\n"[..], &value, b"\r\nEND\r\n"].concat();
    exchange(&mut as_client(memcached.base, &old), b"get k\r\n", &item).unwrap();
    for (port, removal) in [(server.port, "DEL k\r\n"), (memcached.base, "delete k\r\n")] {
        let mut plain = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        plain.write_all(removal.as_bytes()).unwrap();
        plain.read_to_end(&mut Vec::new()).ok();
    }

    // As an editor on Windows would save them.
    install(&folder, &issue(&new, &[]).map(|pem| format!("\u{feff}{}", pem.replace('\n', "\r\n"))));
    wait::until_ok("the new certificate", || exchange(&mut as_client(server.port, &new), b"PING\r\n", b"+PONG\r\n"));
    exchange(&mut stream, b"EXISTS k\r\n", b":1\r\n").unwrap();
}

/// A node that waits for an operator. Its peer port is the one after its RESP port.
fn member(folder: &TempDir, ports: &PortBlock) -> Command {
    fs::write(folder.path().join("peer"), "peer secret")
        .and_then(|()| fs::write(folder.path().join("password"), "sesame"))
        .unwrap();
    let mut command = Command::new(binary("cache-server"));
    command.current_dir(folder).args([
        "--cluster-uid=uid",
        "--node-name=n",
        "--cluster-port=0",
        "--http-port=0",
        "--tls-dir=.",
    ]);
    command
        .args(["--peer-secret-file=peer", "--password-file=password", "--log-level=warn"])
        .arg(format!("--peer-port={}", ports.base + 1));
    command
}

#[test]
fn the_peer_port_needs_a_certificate_of_the_same_authority_and_the_peer_secret() {
    let (folder, ports, ours, theirs) =
        (TempDir::new().unwrap(), PortBlock::reserve(), Authority::generate(), Authority::generate());
    let [certificate, key, authority] = issue(&ours, &[]);
    for (files, cause) in [
        (issue(&ours, &[ExtendedKeyUsagePurpose::ServerAuth]), "both server and client authentication"),
        ([certificate.clone(), issue(&ours, &[])[1].clone(), authority.clone()], "tls.key cannot be used with tls.crt"),
        ([certificate.clone(), key.clone(), String::new()], "ca.crt has no certificate"),
    ] {
        install(&folder, &files);
        let refused = member(&folder, &ports).arg("--port=0").output().unwrap();
        assert!(String::from_utf8_lossy(&refused.stderr).contains(cause), "{refused:?}");
    }
    install(&folder, &issue(&ours, &[]));
    let _server = Server::start(&mut member(&folder, &ports), ports.base);

    let shake = |mut stream: Secure, secret: &str| -> Result<(), Box<dyn std::error::Error>> {
        let frame = |stream: &mut Secure| {
            let mut length = [0; 4];
            stream.read_exact(&mut length)?;
            let mut frame = vec![0; u32::from_be_bytes(length) as usize];
            stream.read_exact(&mut frame).map(|()| frame)
        };
        let credentials = Credentials { cluster_uid: "uid".into(), secret: secret.into() };
        let (dialer, hello) = Dialer::answer(&credentials, Purpose::Control, [1; 16], &frame(&mut stream)?)?;
        stream.write_all(&[&(hello.len() as u32).to_be_bytes()[..], &hello].concat())?;
        Ok(dialer.finish(&frame(&mut stream)?)?)
    };
    let as_peer = |[certificate, key, _]: [String; 3], trusted: &Authority| {
        let identity = Identity::from_pem(certificate.as_bytes(), key.as_bytes(), trusted.0.pem().as_bytes());
        connect(ports.base + 1, identity.unwrap().dialer(), peer_name())
    };
    wait::until_ok("the peer port", || TcpStream::connect((Ipv4Addr::LOCALHOST, ports.base + 1)));
    shake(as_peer(issue(&ours, &[]), &ours), "peer secret").unwrap();
    let refusal = |stream, secret| shake(stream, secret).unwrap_err().to_string();
    assert_eq!(refusal(as_peer(issue(&ours, &[]), &ours), "sesame"), "refused: the peer secret does not match");
    assert!(refusal(as_peer(issue(&theirs, &[]), &ours), "peer secret").contains("fatal alert"));
    assert!(refusal(as_client(ports.base + 1, &ours), "peer secret").contains("CertificateRequired"));
    assert!(refusal(as_peer(issue(&ours, &[]), &theirs), "peer secret").contains("invalid peer certificate"));
}

#[test]
fn the_old_password_works_for_the_overlap_and_none_is_logged() {
    let (folder, ports) = (TempDir::new().unwrap(), PortBlock::reserve());
    let file = folder.path().join("password");
    fs::write(&file, "first-password").unwrap();
    let start = |overlap: &str, port| {
        let mut command = Command::new(binary("cache-server"));
        command.args(["--http-port=0", "--log-level=trace", "--log-format=json", "--password-overlap", overlap]);
        let log = File::create(folder.path().join(overlap)).unwrap();
        Server::start(command.arg("--password-file").arg(&file).stderr(log), port)
    };
    let (lasting, brief) = (start("1h", ports.base), start("100ms", ports.base + 1));
    let opens = |server: &Server, password: &str| Wire::to(server.port).run(&format!("AUTH {password}")) == "+OK";
    let mut open = Wire::to(brief.port);
    open.expect(&[("AUTH first-password", "+OK"), ("SET private-key private-value", "+OK")]);

    fs::write(&file, "second-password\n").unwrap();
    wait::until("the new password", || opens(&lasting, "second-password") && opens(&brief, "second-password"));
    wait::until("the overlap to end", || !opens(&brief, "first-password"));
    assert!(opens(&lasting, "first-password"));
    open.expect(&[("GET private-key", "$13 private-value")]);

    let log = fs::read_to_string(folder.path().join("100ms")).unwrap();
    assert!(log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()), "{log}");
    assert!(log.contains("took up a new secret") && !log.contains("-password") && !log.contains("private-"), "{log}");
}

#[test]
fn failed_logins_are_throttled_and_open_connections_go_on() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "sesame").unwrap();
    let (server, _ports) = standalone(&["--password-file", file.path().to_str().unwrap()]);
    let (mut open, api) = (Wire::to(server.port), Api(server.port + 1));
    open.expect(&[("AUTH sesame", "+OK")]);

    // More at once than the burst and the line hold.
    let flood = |guess: &(dyn Fn() -> String + Sync), wrong: &str, throttled: &str| {
        wait::until(throttled, || {
            let replies = thread::scope(|scope| [(); 70].map(|()| scope.spawn(guess)).map(|it| it.join().unwrap()));
            assert!(replies.iter().all(|reply| reply == wrong || reply == throttled), "{replies:?}");
            replies.iter().any(|reply| reply == throttled)
        });
    };
    flood(&|| Wire::to(server.port).run("HELLO 3 AUTH default guess")[..10].into(), "-WRONGPASS", "-RATELIMIT");
    flood(&|| api.send("GET /cache/k", &[("authorization", "Bearer guess")], b"").0.to_string(), "401", "429");
    open.expect(&[("SET k v", "+OK")]);
    wait::until("the right password to get through", || Wire::to(server.port).run("AUTH sesame") == "+OK");
}

#[test]
fn past_the_rate_limit_commands_are_refused_and_do_not_run() {
    let (server, _ports) = standalone(&["--rate-limit", "5"]);
    let (mut wire, api) = (Wire::to(server.port), Api(server.port + 1));
    wire.write("INCR n\r\n".repeat(1000).as_bytes());
    let replies: Vec<_> = (0..1000).map(|_| wire.reply()).collect();
    let ran = replies.iter().filter(|reply| reply.starts_with(':')).count();
    let refusal = "-RATELIMIT This address may send 5 commands a second; nothing was run";
    assert!(ran >= 5 && ran + replies.iter().filter(|reply| *reply == refusal).count() == 1000 && ran < 1000);

    wire.write(format!("PING\r\nMULTI\r\n{}EXEC\r\n", "INCR n\r\n".repeat(1000)).as_bytes());
    let replies: Vec<_> = (0..1003).map(|_| wire.reply()).collect();
    assert!(replies[0] == "+PONG" && replies[1002].starts_with("-EXECABORT"));

    let gets = format!(r#"{{"operations":[{}]}}"#, [r#"{"op":"delete","key":"n"}"#; 7].join(","));
    let (status, headers, _) = api.send("POST /batch", &[], gets.as_bytes());
    assert_eq!((status, headers["retry-after"].as_bytes()), (429, &b"1"[..]));
    wait::until("a refusal", || api.json("GET /cache/n", "").1["error"] == "rate_limited");
    wait::until_equal("the count", ran.to_string().into_bytes(), || api.send("GET /cache/n", &[], b"").2);
}
