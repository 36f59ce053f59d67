//! Opening the `redis` crate's cluster connections.

use std::time::Duration;

use redis::{
    ProtocolVersion,
    cluster::{ClusterClient, ClusterClientBuilder},
    cluster_async::ClusterConnection,
    cluster_read_routing::RandomReplicaStrategy,
};

use crate::error::{Error, cause, require_duration};

/// Enough that the timeout, and not the count, is what ends a request during a failover.
const RETRIES: u32 = 1000;
const RETRY_WAIT_MS: (u64, u64) = (5, 100);
/// Connecting is a seed, the list of slots, and then every node, and a frozen node can hold up each step.
const TIMEOUTS_TO_CONNECT: u32 = 4;

pub(crate) struct Dialer {
    seeds: Vec<String>,
    pub password: Option<String>,
    #[cfg(feature = "tls")]
    pub authorities: Option<Vec<u8>>,
    pub timeout: Duration,
    pub replica_reads: bool,
}

impl Dialer {
    pub fn new(seeds: Vec<String>) -> Self {
        Self {
            seeds,
            password: None,
            #[cfg(feature = "tls")]
            authorities: None,
            timeout: Duration::from_secs(1),
            replica_reads: false,
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        require_duration(self.timeout, "the timeout")?;
        #[cfg(feature = "tls")]
        self.prepare_tls()?;
        self.options().build().map(drop).map_err(|error| {
            Error::Config(format!("{error}; a seed is a URL of the cluster port, such as redis://demo:6380"))
        })
    }

    #[cfg(feature = "tls")]
    fn prepare_tls(&self) -> Result<(), Error> {
        use rustls::pki_types::{CertificateDer, pem::PemObject};

        use crate::error::require;

        let secure = self.seeds.iter().any(|seed| seed.starts_with("rediss://"));
        if let Some(pem) = &self.authorities {
            require(secure, "ca_certificate needs rediss:// seeds")?;
            require(CertificateDer::from_pem_slice(pem).is_ok(), "ca_certificate holds no PEM certificate")?;
        }
        if secure {
            // The redis crate takes the process's provider, and panics if two are compiled in and none is chosen.
            #[allow(deprecated, reason = "the other provider needs far longer to build")]
            rustls::crypto::ring::default_provider().install_default().ok();
        }
        Ok(())
    }

    pub fn options(&self) -> ClusterClientBuilder {
        let mut options = ClusterClient::builder(self.seeds.iter().map(String::as_str))
            .use_protocol(ProtocolVersion::RESP3)
            .connection_timeout(self.timeout)
            .response_timeout(self.timeout)
            .retries(RETRIES)
            .min_retry_wait(RETRY_WAIT_MS.0)
            .max_retry_wait(RETRY_WAIT_MS.1)
            // The default grows as a power of the number of retries.
            .retry_wait_formula(RETRY_WAIT_MS.1, 1);
        if let Some(password) = &self.password {
            options = options.password(password);
        }
        if self.replica_reads {
            options = options.read_routing_strategy(RandomReplicaStrategy);
        }
        #[cfg(feature = "tls")]
        if let Some(pem) = &self.authorities {
            options = options.certs(redis::TlsCertificates { client_tls: None, root_cert: Some(pem.clone()) });
        }
        options
    }

    pub async fn dial(&self, options: ClusterClientBuilder) -> Result<ClusterConnection, Error> {
        let connect = async { options.build()?.get_async_connection().await };
        let outcome = tokio::time::timeout(self.timeout * TIMEOUTS_TO_CONNECT, connect).await;
        outcome.map_err(cause).and_then(|it| it.map_err(cause)).map_err(Error::Unavailable)
    }
}
