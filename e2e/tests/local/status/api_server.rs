//! As much of an API server as `status` uses, for the namespace `team`. Its pods' ports lead to real local nodes.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tungstenite::{Message, WebSocket, handshake::derive_accept_key, protocol::Role};

/// How long the relay listens to one side before it turns to the other.
const TURN: Duration = Duration::from_millis(2);

#[derive(Default)]
struct State {
    objects: HashMap<String, Value>,
    /// By `pod:port`.
    ports: HashMap<String, u16>,
    forbidden: Vec<&'static str>,
    requests: Vec<String>,
}

pub struct ApiServer {
    state: Arc<Mutex<State>>,
    kubeconfig: NamedTempFile,
}

impl ApiServer {
    pub fn start() -> Self {
        let (listener, kubeconfig) = (TcpListener::bind("127.0.0.1:0").unwrap(), NamedTempFile::new().unwrap());
        let context = |name, namespace| json!({ "name": name, "context": { "cluster": "c", "namespace": namespace } });
        let config = json!({
            "clusters": [{ "name": "c", "cluster": { "server": format!("http://{}", listener.local_addr().unwrap()) } }],
            "contexts": [context("usual", "team"), context("elsewhere", "other")],
            "current-context": "usual",
        });
        std::fs::write(&kubeconfig, config.to_string()).unwrap();
        let state = Arc::new(Mutex::default());
        let shared = state.clone();
        thread::spawn(move || {
            for (stream, state) in listener.incoming().flatten().zip(std::iter::repeat(shared)) {
                thread::spawn(move || serve(stream, &state));
            }
        });
        Self { state, kubeconfig }
    }

    pub fn kubeconfig(&self) -> &str {
        self.kubeconfig.path().to_str().unwrap()
    }

    pub fn add(&self, path: &str, object: Value) {
        self.state.lock().unwrap().objects.insert(path.into(), object);
    }

    pub fn add_cache(&self, name: &str, spec: Value, status: Value) {
        self.add(&format!("cacheclusters/{name}"), json!({ "metadata": {}, "spec": spec, "status": status }));
    }

    pub fn add_secret(&self, name: &str, key: &str, value: &str) {
        self.add(&format!("secrets/{name}"), json!({ "metadata": {}, "data": { key: BASE64_STANDARD.encode(value) } }));
    }

    pub fn add_port(&self, pod: &str, port: u16, local: u16) {
        self.state.lock().unwrap().ports.insert(format!("{pod}:{port}"), local);
    }

    pub fn remove_pod(&self, pod: &str) {
        self.state.lock().unwrap().ports.retain(|port, _| !port.starts_with(&format!("{pod}:")));
    }

    pub fn forbid(&self, resource: &'static str) {
        self.state.lock().unwrap().forbidden.push(resource);
    }

    pub fn requests(&self) -> Vec<String> {
        self.state.lock().unwrap().requests.clone()
    }
}

/// Answers one request.
fn serve(mut client: TcpStream, state: &Mutex<State>) -> Option<()> {
    let head: Vec<_> = BufReader::new(&client).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let path = head.first()?.split(' ').nth(1)?.split_once("/namespaces/team/").map_or("", |(_, path)| path);
    let (path, query) = path.split_once('?').unwrap_or((path, ""));
    let parts: Vec<_> = path.split('/').collect();

    let mut state = state.lock().unwrap();
    state.requests.push(path.into());
    let failure = |code, message| (code, json!({ "status": "Failure", "code": code, "message": message }));
    let connect = |port: &str| TcpStream::connect(("127.0.0.1", *state.ports.get(port)?)).ok();
    let (code, body) = match (state.forbidden.iter().find(|resource| parts.contains(resource)), &parts[..]) {
        (Some(resource), _) => failure(403, format!("{resource} is forbidden")),
        (None, ["pods", pod, "portforward"]) => {
            let port = query.rsplit_once("ports=")?.1;
            let node = connect(&format!("{pod}:{port}"))?;
            drop(state);
            let key = head.iter().find_map(|line| line.strip_prefix("sec-websocket-key: "))?;
            return forward(client, key, port.parse().ok()?, node);
        }
        (None, ["pods", port, "proxy", page]) => match connect(port) {
            Some(mut node) => {
                drop(state);
                write!(node, "GET /{page} HTTP/1.1\r\nconnection: close\r\n\r\n").ok()?;
                return std::io::copy(&mut node, &mut client).ok().map(drop);
            }
            None => failure(503, "error trying to reach service".into()),
        },
        (None, _) => state.objects.get(path).map_or(failure(404, "not found".into()), |object| (200, object.clone())),
    };
    write!(client, "HTTP/1.1 {code} \r\nconnection: close\r\n\r\n{body}").ok()
}

/// Each message starts with its channel: 0 for data and 1 for errors. The first of each channel names the port.
fn forward(mut client: TcpStream, key: &str, port: u16, mut node: TcpStream) -> Option<()> {
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-protocol: v4.channel.k8s.io";
    let accept = derive_accept_key(key.as_bytes());
    write!(client, "HTTP/1.1 101 \r\n{upgrade}\r\nsec-websocket-accept: {accept}\r\n\r\n").ok()?;
    [&client, &node].iter().try_for_each(|stream| stream.set_read_timeout(Some(TURN))).ok()?;
    let (mut socket, mut buffer) = (WebSocket::from_raw_socket(client, Role::Server, None), [0; 16 << 10]);
    let message = |channel: u8, bytes: &[u8]| Message::binary([&[channel], bytes].concat());
    [0, 1].into_iter().try_for_each(|channel| socket.send(message(channel, &port.to_le_bytes())).ok())?;
    loop {
        match socket.read() {
            Ok(Message::Binary(bytes)) => node.write_all(bytes.strip_prefix(&[0])?).ok()?,
            Err(tungstenite::Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => {}
            _ => return None,
        }
        match node.read(&mut buffer) {
            Ok(length @ 1..) => socket.send(message(0, &buffer[..length])).ok()?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => return socket.close(None).ok(),
        }
    }
}
