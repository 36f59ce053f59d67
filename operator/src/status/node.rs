//! Asking a node over HTTP, on whatever stream leads to it.

use std::{error::Error, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{
    Request,
    body::Bytes,
    header::{AUTHORIZATION, HOST},
};
use hyper_util::rt::TokioIo;
use rustls_platform_verifier::ConfigVerifierExt;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore,
        pki_types::{CertificateDer, ServerName, pem::PemObject},
    },
};
use tokio_util::task::AbortOnDropHandle;

use super::reading::{Overview, Reading};

const DEADLINE: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 16 << 20;
const HOT_KEYS: usize = 5;

/// Why a node could not be read.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// Of an HTTP answer, if there was one.
    pub status: Option<u16>,
    pub message: String,
}

impl Failure {
    pub fn new(message: impl ToString) -> Self {
        Self { status: None, message: message.to_string() }
    }

    /// Libraries keep what went wrong at the end of a chain of causes.
    pub fn caused_by(error: impl Error) -> Self {
        Self::new(std::iter::successors(Some(&error as &dyn Error), |&error| error.source()).last().unwrap_or(&error))
    }
}

pub async fn in_time<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::time::timeout(DEADLINE, work).await.unwrap_or_else(|_| Err(Failure::new("no answer in time")))
}

/// What opens a node's HTTP port.
#[derive(Clone, Default)]
pub struct Access {
    pub password: Option<Vec<u8>>,
    pub tls: Option<Arc<ClientConfig>>,
}

/// Trusts the authorities in `pem`, or else the system's.
#[allow(deprecated, reason = "it takes the one provider that is built in, as the Kubernetes client does")]
pub fn trusting(pem: Option<&[u8]>) -> Result<Arc<ClientConfig>, Failure> {
    let Some(pem) = pem else { return ClientConfig::with_platform_verifier().map(Arc::new).map_err(Failure::new) };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
    if roots.is_empty() {
        return Err(Failure::new("it holds no PEM certificate"));
    }
    Ok(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth().into())
}

/// One port, and the way to it.
pub trait Route {
    async fn connect(&self) -> Result<impl AsyncRead + AsyncWrite + Unpin + Send + 'static, Failure>;

    /// For the `Host` header.
    fn authority(&self) -> String;

    /// What its certificate must name.
    fn server_name(&self) -> String;
}

pub async fn get(route: &impl Route, access: &Access, path: &str) -> Result<Bytes, Failure> {
    let mut request = Request::get(path).header(HOST, route.authority());
    if let Some(password) = &access.password {
        request = request.header(AUTHORIZATION, [b"Bearer ", &password[..]].concat());
    }
    let request = request.body(Empty::new()).map_err(|_| Failure::new("the password cannot go in an HTTP header"))?;
    in_time(async {
        let stream = route.connect().await?;
        let Some(tls) = access.tls.clone() else { return exchange(stream, request).await };
        let name = ServerName::try_from(route.server_name()).map_err(Failure::new)?;
        exchange(TlsConnector::from(tls).connect(name, stream).await.map_err(Failure::new)?, request).await
    })
    .await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Empty<Bytes>>,
) -> Result<Bytes, Failure> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(Failure::caused_by)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender.send_request(request).await.map_err(Failure::caused_by)?.into_parts();
    let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await.map_err(Failure::new)?.to_bytes();
    if head.status.is_success() {
        return Ok(body);
    }
    let explained = serde_json::from_slice::<serde_json::Value>(&body).unwrap_or_default();
    let message = explained["message"].as_str().map_or_else(|| head.status.to_string(), String::from);
    Err(Failure { status: Some(head.status.as_u16()), message })
}

pub async fn get_json<T: DeserializeOwned>(route: &impl Route, access: &Access, path: &str) -> Result<T, Failure> {
    let body = get(route, access, path).await?;
    serde_json::from_slice(&body).map_err(|error| Failure::new(format!("{path} is not what ringcache sends: {error}")))
}

#[derive(Deserialize)]
struct HotKeys {
    keys: Vec<HotKey>,
}

#[derive(Deserialize)]
struct HotKey {
    #[serde(default)]
    db: u8,
    key: Blob,
    rate: f64,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Blob {
    Text(String),
    Binary { base64: String },
}

/// The whole cache, as one node sees it.
pub async fn read(route: &impl Route, access: &Access) -> Result<Reading, Failure> {
    let mut reading = Reading::from(get_json::<Overview>(route, access, "/cluster/overview").await?);
    let decode = |HotKey { db, key, rate }| match key {
        Blob::Text(text) => Some((db, text.into_bytes(), rate)),
        Blob::Binary { base64 } => Some((db, BASE64_STANDARD.decode(base64).ok()?, rate)),
    };
    match get_json(route, access, &format!("/cluster/hot-keys?limit={HOT_KEYS}")).await {
        Ok(HotKeys { keys }) => reading.hot_keys = keys.into_iter().filter_map(decode).collect(),
        Err(failure) => reading.notes.push(format!("No hottest keys: {failure}")),
    }
    reading.insights = super::insights::Insights::read(route, access).await;
    Ok(reading)
}
