//! How the checker reaches a cache.

use std::time::Duration;

use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, RedisResult, TlsCertificates,
    cluster::{ClusterClient, ClusterClientBuilder},
};

use super::Target;

/// Longer than the server lets a request wait.
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A target, with TLS or without.
#[derive(Clone)]
pub struct Route {
    pub target: Target,
    /// CA certificates in PEM. With them the route is TLS, and every name on it is verified.
    pub authority: Option<String>,
}

impl Route {
    fn at(&self, port: u16) -> ConnectionInfo {
        let (plain, host) = (self.target.at(port), self.target.host.clone());
        match self.authority {
            Some(_) => plain.set_addr(ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }),
            None => plain,
        }
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        self.authority.clone().map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem.into()) })
    }

    pub fn connect(&self) -> RedisResult<Connection> {
        let client = match self.certificates() {
            Some(certificates) => Client::build_with_tls(self.at(self.target.port), certificates)?,
            None => Client::open(self.at(self.target.port))?,
        };
        let connection = client.get_connection_with_timeout(CONNECT_TIMEOUT)?;
        connection.set_read_timeout(Some(REPLY_TIMEOUT)).map(|()| connection)
    }

    pub(super) fn cluster_client(&self, port: u16) -> RedisResult<ClusterClient> {
        let builder = ClusterClient::builder([self.at(port)]).min_retry_wait(10).max_retry_wait(500);
        let builder = self.certificates().into_iter().fold(builder, ClusterClientBuilder::certs);
        builder.response_timeout(REPLY_TIMEOUT).build()
    }
}
