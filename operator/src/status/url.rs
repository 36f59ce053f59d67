//! Readings from a node's HTTP port, or from `cache-operator local`.

use std::path::{Path, PathBuf};

use hyper::Uri;
use ringcache_topology::Ports;
use serde::Deserialize;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use super::{
    StatusError,
    node::{self, Access, Failure, Route},
    reading::{Condition, Reading},
};

/// The arguments that reach a cache by its URL.
#[derive(Default, PartialEq, clap::Args)]
#[group(id = "url")]
pub struct Options {
    /// A file with the clients' password
    #[arg(long)]
    password_file: Option<PathBuf>,

    /// The authority that signed the node's certificate [default: the system's]
    #[arg(long)]
    ca_file: Option<PathBuf>,

    /// The name in the node's certificate [default: the URL's host]
    #[arg(long)]
    tls_server_name: Option<String>,
}

#[derive(Clone)]
struct Address {
    /// As in a URL, so an IPv6 address has its brackets.
    host: String,
    port: u16,
    server_name: Option<String>,
}

impl Route for Address {
    async fn connect(&self) -> Result<impl AsyncRead + AsyncWrite + Unpin + Send + 'static, Failure> {
        TcpStream::connect(self.authority()).await.map_err(Failure::new)
    }

    fn authority(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    fn server_name(&self) -> String {
        self.server_name.clone().unwrap_or(self.host.trim_matches(['[', ']']).into())
    }
}

/// What `cache-operator local` has at `/status`.
#[derive(Deserialize)]
struct LocalStatus {
    conditions: Vec<Condition>,
    nodes: Vec<LocalNode>,
}

#[derive(Deserialize)]
struct LocalNode {
    ports: Ports,
}

/// Reads a cache through one node's HTTP API.
pub struct Source {
    url: String,
    address: Address,
    access: Access,
    /// The local node that last answered.
    favourite: Option<u16>,
}

impl Source {
    pub fn open(url: &str, options: Options) -> Result<Self, StatusError> {
        let invalid = || StatusError::Usage("a URL is http:// or https://, a host and a port, and nothing more");
        let uri = url.parse::<Uri>().ok().filter(|uri| uri.path() == "/" && !url.contains(['?', '@']));
        let uri = uri.ok_or_else(invalid)?;
        let (secure, usual_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => return Err(invalid()),
        };
        if !secure && (options.ca_file.is_some() || options.tls_server_name.is_some()) {
            return Err(StatusError::Usage("--ca-file and --tls-server-name are for an https:// URL"));
        }
        let host = uri.host().ok_or_else(invalid)?;
        let has_port = uri.authority().is_some_and(|authority| authority.as_str() != host);
        let port = if has_port { uri.port_u16().ok_or_else(invalid)? } else { usual_port };

        let read = |path: &Path| std::fs::read(path).map_err(|error| StatusError::File(path.into(), error));
        let password = options.password_file.as_deref().map(read).transpose()?;
        let authority = options.ca_file.as_deref().map(read).transpose()?;
        let tls = secure.then(|| node::trusting(authority.as_deref())).transpose();
        let tls = tls.map_err(|failure| StatusError::Unreadable("the certificate authority".into(), failure))?;
        Ok(Self {
            url: url.into(),
            address: Address { host: host.into(), port, server_name: options.tls_server_name },
            access: Access { password: password.as_deref().map(ringcache_topology::text::secret), tls },
            favourite: None,
        })
    }

    pub async fn read(&mut self) -> Result<Reading, StatusError> {
        let outcome = match node::read(&self.address, &self.access).await {
            Err(Failure { status: Some(404), .. }) => self.read_local_cluster().await,
            outcome => outcome,
        };
        let explain = |failure: Failure| match (failure.status, &self.access.password) {
            (Some(401), None) => Failure::new("it has a password; give that with --password-file"),
            (Some(401), Some(_)) => Failure::new("the password in --password-file is wrong"),
            (Some(404), _) => Failure::new("it is neither a node's HTTP port nor `cache-operator local`"),
            _ => failure,
        };
        outcome.map_err(|failure| StatusError::Unreadable(self.url.clone(), explain(failure)))
    }

    /// Those of a local cluster, or else the one that a follower's status comes to.
    pub async fn conditions(&self) -> Result<Vec<Condition>, StatusError> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "it is neither a follower's status address nor `cache-operator local`")]
        enum Status {
            Local { conditions: Vec<Condition> },
            Follower { switch: ringcache_follow::Verdict },
        }
        let status = node::get_json(&self.address, &self.access, "/status").await;
        Ok(match status.map_err(|failure| StatusError::Unreadable(format!("{}/status", self.url), failure))? {
            Status::Local { conditions } => conditions,
            Status::Follower { switch } => {
                let (kind, status) = (crate::crd::READY_TO_SWITCH.into(), if switch.safe { "True" } else { "False" });
                vec![Condition { kind, status: status.into(), reason: switch.reason, message: switch.message }]
            }
        })
    }

    async fn read_local_cluster(&mut self) -> Result<Reading, Failure> {
        let LocalStatus { conditions, mut nodes } = node::get_json(&self.address, &self.access, "/status").await?;
        nodes.sort_by_key(|node| Some(node.ports.http) != self.favourite);
        let mut failure = Failure::new("no node is running yet");
        for port in nodes.iter().map(|node| node.ports.http) {
            match node::read(&Address { port, ..self.address.clone() }, &self.access).await {
                // One that has just started knows nothing yet.
                Ok(reading) if reading.shards.is_empty() => failure = Failure::new("no node has the ring yet"),
                Ok(reading) => {
                    self.favourite = Some(port);
                    return Ok(Reading { conditions, ..reading });
                }
                Err(other) => failure = other,
            }
        }
        Err(failure)
    }
}
