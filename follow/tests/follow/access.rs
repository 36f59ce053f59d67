//! Passwords, users, TLS, and the status port.

use std::fs;

use ringcache_e2e::{certificates::Issued, wait};
use ringcache_follow::{Reason, State, Status};
use tempfile::TempDir;

use crate::{
    running::{Running, copy_once, once, options, runtime},
    servers::{Node, free_port},
};

#[test]
fn a_user_who_may_only_read_is_enough_and_a_new_password_needs_no_restart() {
    let (source, target, folder) = (Node::managed(&[]), Node::redis(&[]), TempDir::new().unwrap());
    source.run("ACL SETUSER reader on >right ~* &* +@read +@connection -@dangerous; SET a 1; HSET b f 1");
    target.run("SET a old");
    let file = folder.path().join("password");
    fs::write(&file, "hunter2\n").unwrap();
    let flags = ["--source-user=reader\n", "--source-password-file", file.to_str().unwrap()];
    let follower = Running::start(&source.url(), &target.url(), &flags);
    let status = follower.wait_for(State::Interrupted, Some(Reason::WrongPassword));
    assert!(!format!("{status:?}").contains("hunter2"));
    assert_eq!(target.query::<String>("GET a"), "old");

    fs::write(&file, "right\n").unwrap();
    follower.wait_for(State::Following, None);
    source.run("DEL a");
    wait::until_equal("the delete", ["b"], || target.query::<Vec<String>>("KEYS *"));
}

#[test]
fn a_server_that_quotes_the_password_is_not_quoted() {
    let (source, target) = (Node::managed(&["AUTH"]), Node::redis(&["--requirepass", "secret"]));
    let with = |password: &str, node: &Node| format!("redis://:{password}@127.0.0.1:{}", node.port);
    let (status, failure) = once(&with("hunter2", &source), &with("secret", &target), &[]);
    assert_eq!(failure, Some(Reason::WrongPassword));
    assert!(!format!("{status:?}").contains("hunter2"));
    assert_eq!(once(&source.url(), &target.url(), &[]).0.message.unwrap(), "the target needs a password");
}

#[test]
fn tls_trusts_the_given_ca_and_no_other() {
    let (folder, port) = (TempDir::new().unwrap(), free_port().to_string());
    let (issued, other) = (Issued::new(&["127.0.0.1"]), Issued::new(&["127.0.0.1"]));
    let [certificate, key, ca, other_ca] =
        [&issued.certificate, &issued.key, &issued.authority, &other.authority].map(|pem| {
            let path = folder.path().join(free_port().to_string());
            fs::write(&path, pem).unwrap();
            path.to_str().unwrap().to_owned()
        });
    let tls =
        ["--tls-port", &port, "--tls-cert-file", &certificate, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let (source, target, url) = (Node::redis(&tls), Node::redis(&[]), format!("rediss://127.0.0.1:{port}"));
    source.run("SET a 1");
    assert_eq!(once(&url, &target.url(), &["--source-ca", &other_ca]).1, Some(Reason::UntrustedCertificate));
    assert_eq!(copy_once(&url, &target.url(), &["--source-ca", &ca]).copied_keys, 1);

    let by_name = format!("rediss://localhost:{port}");
    assert!(
        once(&by_name, &target.url(), &["--source-ca", &ca]).0.message.unwrap().ends_with("use a name that it holds")
    );
    copy_once(&by_name, &target.url(), &["--source-ca", &ca, "--source-tls-name", "127.0.0.1"]);
}

#[test]
fn a_redis_with_tls_as_it_comes_gets_a_client_certificate_and_may_be_its_own_authority() {
    let (folder, port) = (TempDir::new().unwrap(), free_port().to_string());
    let [certificate, key] = ["crt", "key"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=redis -out";
    let mut openssl = std::process::Command::new("openssl");
    assert!(openssl.args(request.split(' ')).args([&certificate, "-keyout", &key]).output().unwrap().status.success());
    let tls = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        &certificate,
        "--tls-key-file",
        &key,
        "--tls-ca-cert-file",
        &certificate,
    ];
    let (source, target, url) = (Node::redis(&tls), Node::redis(&[]), format!("rediss://127.0.0.1:{port}"));
    source.run("SET a 1");
    let flags = ["--source-ca", &certificate, "--source-cert", &certificate, "--source-key", &key];
    let (status, failure) = once(&url, &target.url(), &flags[..2]);
    assert_eq!(failure, Some(Reason::CertificateRefused));
    assert!(status.message.unwrap().ends_with("give --source-cert and --source-key"));
    assert_eq!(copy_once(&url, &target.url(), &flags).copied_keys, 1);
}

#[test]
fn a_source_that_closes_idle_connections_is_swept_only_once() {
    let (source, target) = (Node::valkey(&["--timeout", "3"]), Node::redis(&[]));
    source.run("SET a 1");
    let follower = Running::following(&source.url(), &target.url(), &[]);
    // Each of these lasts as long as the source lets a connection be idle.
    for _ in 0..2 {
        let mut idle = std::net::TcpStream::connect(("127.0.0.1", source.port)).unwrap();
        assert_eq!(std::io::Read::read(&mut idle, &mut [0]).unwrap(), 0);
    }
    source.run("SET a 2");
    wait::until_equal("the change", "2", || target.query::<String>("GET a"));
    assert_eq!((follower.status().sweeps, follower.status().errors), (1, 0));
}

#[test]
fn the_status_port_serves_json_and_metrics() {
    let (source, target, address) = (Node::newest_redis(), Node::redis(&[]), format!("127.0.0.1:{}", free_port()));
    source.run("SET a 1; VADD shapes VALUES 1 1 a");
    let (runtime, (stop, stopped)) = (runtime(), tokio::sync::oneshot::channel::<()>());
    let options = options(&source.url(), &target.url(), &["--status-address", &address]);
    let running = runtime.spawn(ringcache_follow::run(options, async { stopped.await.unwrap_or_default() }));
    let get =
        |path| ringcache_e2e::local::http().get(format!("http://{address}{path}")).call()?.body_mut().read_to_string();
    wait::until("the state", || {
        get("/status").is_ok_and(|json| serde_json::from_str::<Status>(&json).unwrap().state == State::Following)
    });
    let metrics = get("/metrics").unwrap();
    for line in ["following 1.0", "copied_keys_total 1", "skipped_keys{kind=\"vectorset\"} 1", "errors_total 0"] {
        assert!(metrics.contains(&format!("\ncache_follow_{line}\n")), "{metrics}");
    }
    drop(stop);
    assert_eq!(runtime.block_on(running).unwrap(), Ok(()));
}
