//! Readings through the API server alone, so they work where pods' addresses cannot be reached.
//!
//! The fullest is one node's overview, through a port-forward and with the cache's Secrets. Failing that, there are
//! the ring and each pod's metrics; failing those, the resource's status. A note says what each step down lost.

use std::{collections::BTreeMap, path::PathBuf, time::Instant};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::{ConfigMap, Pod, Secret};
use kube::{
    Api, Client, Config,
    client::UpgradeConnectionError,
    config::{KubeConfigOptions, Kubeconfig},
};
use ringcache_topology::{Member, Ports, Topology, text};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    StatusError,
    node::{self, Access, Failure, Route, in_time},
    reading::{Condition, Reading},
    scraped::{self, Scrape},
};
use crate::{
    crd::{CacheCluster, CacheClusterSpec, CacheClusterStatus},
    kubernetes::resources::PASSWORD_KEY,
};

const FORBIDDEN: Option<u16> = Some(403);
const PODS_TRIED: usize = 3;
const SCRAPES_AT_ONCE: usize = 32;

/// The arguments that find a CacheCluster in Kubernetes.
#[derive(Default, PartialEq, clap::Args)]
#[group(id = "kubernetes")]
pub struct Options {
    /// The CacheCluster's namespace [default: the context's]
    #[arg(short, long)]
    namespace: Option<String>,

    /// A context of the kubeconfig [default: the current one]
    #[arg(long)]
    context: Option<String>,

    /// A kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long)]
    kubeconfig: Option<PathBuf>,
}

/// Reads a cache through the API server, with the user's own rights.
pub struct Source {
    client: Client,
    namespace: String,
    name: String,
    started: Instant,
    /// Kept while it works, so that a watch does not read the Secrets again and again.
    access: Option<Access>,
    /// The pod that last gave an overview.
    favourite: Option<String>,
    /// RBAC's refusal of what an overview needs. It is not asked again.
    refusal: Option<Failure>,
}

/// A port-forward enters a pod from the inside, so it also works under a NetworkPolicy.
struct Forward<'a> {
    source: &'a Source,
    pod: &'a str,
    port: u16,
}

impl Route for Forward<'_> {
    async fn connect(&self) -> Result<impl AsyncRead + AsyncWrite + Unpin + Send + 'static, Failure> {
        let mut forwarder = self.source.api::<Pod>().portforward(self.pod, &[self.port]).await?;
        forwarder.take_stream(self.port).ok_or_else(|| Failure::new("the port-forward has no stream"))
    }

    fn authority(&self) -> String {
        format!("localhost:{}", self.port)
    }

    fn server_name(&self) -> String {
        format!("{}.{}-nodes.{}.svc", self.pod, self.source.name, self.source.namespace)
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self { status: Some(status.code), message: status.message },
            kube::Error::UpgradeConnection(UpgradeConnectionError::ProtocolSwitch(status)) => {
                Self { status: Some(status.as_u16()), message: format!("pods/portforward: {status}") }
            }
            other => Self::caused_by(other),
        }
    }
}

async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    in_time(async { Ok(request.await?) }).await
}

impl Source {
    pub async fn open(name: String, Options { namespace, context, kubeconfig }: Options) -> Result<Self, StatusError> {
        let is_name = |text: &str| {
            !text.is_empty() && text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-')
        };
        if !is_name(&name) {
            return Err(StatusError::Usage("give a CacheCluster's name, or a URL such as http://localhost:8080"));
        }
        if !namespace.as_deref().is_none_or(is_name) {
            return Err(StatusError::Usage("a namespace has only lower-case letters, digits and hyphens"));
        }
        let failed = |error: &dyn std::error::Error| StatusError::Config(error.to_string());
        let choice = KubeConfigOptions { context, ..KubeConfigOptions::default() };
        let mut config = match kubeconfig {
            Some(path) => {
                let file = Kubeconfig::read_from(path).map_err(|error| failed(&error))?;
                Config::from_custom_kubeconfig(file, &choice).await.map_err(|error| failed(&error))
            }
            None if choice.context.is_some() => Config::from_kubeconfig(&choice).await.map_err(|error| failed(&error)),
            None => Config::infer().await.map_err(|error| failed(&error)),
        }?;
        // The pod proxy answers 503 for a pod that is down, which is an answer and not a reason to wait.
        config.default_retry = false;
        let namespace = namespace.unwrap_or(config.default_namespace.clone());
        let client = Client::try_from(config).map_err(|error| failed(&error))?;
        Ok(Self { client, namespace, name, started: Instant::now(), access: None, favourite: None, refusal: None })
    }

    fn api<K: kube::Resource<Scope = kube::core::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub async fn read(&mut self) -> Result<Reading, StatusError> {
        let name = format!("{}/{}", self.namespace, self.name);
        let resource =
            call(self.api::<CacheCluster>().get(&self.name)).await.map_err(|failure| match failure.status {
                Some(404) => StatusError::Absent(name.clone()),
                _ => StatusError::Unreadable(format!("CacheCluster {name}"), failure),
            })?;
        let status = resource.status.unwrap_or_default();
        let reading = if status.shards.is_empty() {
            Reading { notes: vec!["The operator has not started this cache yet.".into()], ..Reading::default() }
        } else {
            match self.overview(&resource.spec, &status).await {
                Ok(reading) => reading,
                Err(failure) => Reading {
                    slots_to_move: status.slots_to_move as usize,
                    ..self.piece_together(&status, failure).await
                },
            }
        };
        let conditions = status.conditions.into_iter();
        let conditions = conditions.map(|it| Condition {
            kind: it.type_,
            status: it.status,
            reason: it.reason,
            message: it.message,
        });
        Ok(Reading { name, conditions: conditions.collect(), ..reading })
    }

    async fn secret(&self, name: &str, key: &str) -> Result<Vec<u8>, Failure> {
        let value = call(self.api::<Secret>().get(name)).await?.data.and_then(|mut data| data.remove(key));
        value.map(|value| value.0).ok_or_else(|| Failure::new(format!("Secret {name} has no `{key}`")))
    }

    async fn read_secrets(&self, spec: &CacheClusterSpec) -> Result<Access, Failure> {
        let (mut access, auth) = (Access::default(), spec.auth.as_ref());
        if auth.and_then(|auth| auth.enabled) != Some(false) {
            let name = auth.and_then(|auth| auth.secret_name.clone()).unwrap_or(format!("{}-auth", self.name));
            let key = auth.and_then(|auth| auth.secret_key.as_deref()).unwrap_or(PASSWORD_KEY);
            access.password = Some(text::secret(&self.secret(&name, key).await?));
        }
        if let Some(tls) = &spec.tls {
            // The operator's copy has the CA wherever it came from, and both while it changes. Older operators keep none.
            let authority = match self.secret(&format!("{}-ringcache", self.name), "ca.crt").await {
                Err(_) if tls.ca.is_none() => self.secret(&tls.secret_name, "ca.crt").await,
                copy => copy,
            };
            access.tls = Some(node::trusting(Some(&authority?))?);
        }
        Ok(access)
    }

    async fn overview(&mut self, spec: &CacheClusterSpec, status: &CacheClusterStatus) -> Result<Reading, Failure> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        let outcome = self.ask_primaries(spec, status).await;
        self.refusal = outcome.as_ref().err().filter(|failure| failure.status == FORBIDDEN).cloned();
        outcome
    }

    async fn ask_primaries(
        &mut self,
        spec: &CacheClusterSpec,
        status: &CacheClusterStatus,
    ) -> Result<Reading, Failure> {
        let access = match self.access.take() {
            Some(access) => access,
            None => self.read_secrets(spec).await?,
        };
        let mut pods: Vec<_> = status.shards.iter().filter_map(|shard| shard.primary.as_ref()).collect();
        pods.sort_by_key(|&pod| Some(pod) != self.favourite.as_ref());
        let mut failure = Failure::new("no shard has a primary");
        for pod in pods.into_iter().take(PODS_TRIED) {
            match node::read(&Forward { source: self, pod, port: Ports::DEFAULT.http }, &access).await {
                Ok(reading) if reading.shards.is_empty() => failure = Failure::new(format!("{pod} has no ring yet")),
                Ok(reading) => {
                    (self.access, self.favourite) = (Some(access), Some(pod.clone()));
                    return Ok(reading);
                }
                Err(refusal) if refusal.status == FORBIDDEN => return Err(refusal),
                Err(Failure { status: Some(401), .. }) => failure = Failure::new(format!("{pod} has another password")),
                Err(other) => failure = Failure::new(format!("{pod}: {other}")),
            }
        }
        Err(failure)
    }

    async fn ring(&self) -> Result<Topology, Failure> {
        let map = call(self.api::<ConfigMap>().get(&format!("{}-ring", self.name))).await?;
        let json = map.data.and_then(|mut data| data.remove("ring.json")).unwrap_or_default();
        Topology::from_json(json.as_bytes()).map_err(Failure::new)
    }

    /// The metrics port is always plain, and has no password.
    async fn scrape(&self, member: &Member) -> Result<Scrape, Failure> {
        let (pod, port) = (&member.name, member.endpoint.ports.metrics);
        let text = match node::get(&Forward { source: self, pod, port }, &Access::default(), "/metrics").await {
            Err(refusal) if refusal.status == FORBIDDEN => {
                let path = format!("/api/v1/namespaces/{}/pods/{pod}:{port}/proxy/metrics", self.namespace);
                call(self.client.request_text(hyper::Request::get(path).body(Vec::new()).map_err(Failure::new)?))
                    .await?
            }
            outcome => String::from_utf8_lossy(&outcome?).into(),
        };
        Ok(Scrape { text, clock_ms: self.started.elapsed().as_millis() as u64 })
    }

    async fn piece_together(&self, status: &CacheClusterStatus, no_overview: Failure) -> Reading {
        let mut notes = vec![format!("No node's overview, so no hottest keys: {no_overview}")];
        let ring = match self.ring().await {
            Ok(ring) => ring,
            Err(failure) => {
                notes.push(format!("No ring, so no replicas and no figures: {failure}"));
                return Reading { notes, ..scraped::from_status(status) };
            }
        };
        let asked: Vec<_> =
            ring.members().map(async |member| (member.name.clone(), self.scrape(member).await)).collect();
        let (mut answers, mut scrapes) = (stream::iter(asked).buffer_unordered(SCRAPES_AT_ONCE), BTreeMap::new());
        while let Some((name, scrape)) = answers.next().await {
            match scrape {
                Err(refusal) if refusal.status == FORBIDDEN => {
                    notes.push(format!("No metrics, so no health and no figures: {refusal}"));
                    break;
                }
                scrape => scrapes.insert(name, scrape.map_err(|failure| failure.message)),
            };
        }
        Reading { notes, ..scraped::from_ring(&ring, &scrapes) }
    }
}
