//! Opens connections: TCP, TLS, and the login.

use std::{io, net::IpAddr, path::Path, time::Duration};

use ringcache_topology::text;
use rustls::pki_types::ServerName;
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};

use super::{Connection, Info, Listener, tls::Tls};
use crate::{
    endpoint::{Address, Endpoint},
    failure::{self, Failure, Reason, Side},
};

/// An address may lead to several servers by turns or by chance. This many tries all but surely reach each of a few.
const MAX_TRIES: usize = 64;
const MAX_FILE_BYTES: u64 = 4 << 20;

/// An endpoint with its files read.
pub struct Dialer {
    endpoint: Endpoint,
    tls: Option<Tls>,
    /// The process that every connection must reach, once one is chosen.
    process: Option<String>,
    patience: Duration,
}

impl Dialer {
    pub async fn new(endpoint: &Endpoint, patience: Duration) -> Result<Self, Failure> {
        let mut endpoint = endpoint.clone();
        if let Some(path) = &endpoint.password_file {
            // The path is left out of the error, in case the password itself was given in its place.
            let unreadable =
                |error| Failure::invalid(format!("cannot read the {}'s password file: {error}", endpoint.side));
            endpoint.password = Some(text::secret(&read(path).await.map_err(unreadable)?)).filter(|it| !it.is_empty());
        }
        let tls = if endpoint.tls { Some(Tls::new(endpoint.side, &endpoint.tls_files).await?) } else { None };
        Ok(Self { endpoint, tls, process: None, patience })
    }

    pub fn side(&self) -> Side {
        self.endpoint.side
    }

    pub fn address(&self) -> &Address {
        &self.endpoint.address
    }

    pub fn primary_name(&self) -> Option<&str> {
        self.endpoint.primary_name.as_deref()
    }

    /// Chooses one of the servers at an address for all later connections: a primary, if there is one. Changes must be
    /// heard of from the server that they are then read from.
    pub async fn settle_on(&mut self, address: &Address) -> Result<(), Failure> {
        let mut info = Info::default();
        for _ in 0..MAX_TRIES {
            info = Info::of(&self.dial(address, None).await?, &[]).await?;
            if !info.is_replica() {
                break;
            }
        }
        self.process = info.process().map(String::from);
        Ok(())
    }

    pub async fn dial(&self, address: &Address, listener: Option<Listener>) -> Result<Connection, Failure> {
        for _ in 0..MAX_TRIES {
            let connection = self.dial_any(address, listener.clone()).await?;
            if self.process.is_none() || Info::of(&connection, &[b"server"]).await?.process() == self.process.as_deref()
            {
                return Ok(connection);
            }
        }
        Err(Failure::unavailable(self.side(), format_args!("{address} now leads to another server")))
    }

    async fn dial_any(&self, address: &Address, listener: Option<Listener>) -> Result<Connection, Failure> {
        let opened = timeout(self.patience, self.open(address, listener)).await;
        let opened = opened.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        let connection = opened.map_err(|error| self.explain(address, &error))?;
        if let Some(tls) = &self.tls {
            connection.ask("PING", &[]).await.map_err(|failure| tls.refusal(self.side()).unwrap_or(failure))?;
        }
        match self.log_in(&connection).await {
            // A Sentinel often has no password where its servers have one.
            Err(failure) if !Info::of(&connection, &[]).await.is_ok_and(|info| info.is_sentinel()) => Err(failure),
            _ => Ok(connection),
        }
    }

    fn explain(&self, address: &Address, error: &io::Error) -> Failure {
        let (side, unavailable) =
            (self.side(), || Failure::unavailable(self.side(), format_args!("{address}: {error}")));
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(problem)) => {
                let advice = match problem {
                    rustls::CertificateError::NotValidForNameContext { .. } => "use a name that it holds".into(),
                    _ => format!("give the CA that signed it, or the certificate itself, as --{side}-ca"),
                };
                Failure::new(
                    Reason::UntrustedCertificate,
                    format!("the {side} at {address} is not trusted: {error}; {advice}"),
                )
            }
            Some(rustls::Error::AlertReceived(_)) => {
                self.tls.as_ref().and_then(|tls| tls.refusal(side)).unwrap_or_else(unavailable)
            }
            _ => unavailable(),
        }
    }

    async fn open(&self, address: &Address, listener: Option<Listener>) -> io::Result<Connection> {
        let stream = TcpStream::connect((address.host.as_str(), address.port)).await?;
        stream.set_nodelay(true)?;
        // Writes that are still unsent when a connection is given up must not arrive after newer ones.
        stream.set_zero_linger()?;
        let peer = (self.side(), address.clone());
        let Some(tls) = &self.tls else { return Ok(Connection::start(stream, peer, self.patience, listener)) };
        // Cluster nodes often announce bare addresses, while their certificate has the name in the URL.
        let is_ip = |host: &str| host.parse::<IpAddr>().is_ok();
        let named = if is_ip(&address.host) && !is_ip(&self.address().host) { self.address() } else { address };
        let name = ServerName::try_from(self.endpoint.tls_files.server_name.as_ref().unwrap_or(&named.host).clone())
            .map_err(io::Error::other)?;
        Ok(Connection::start(tls.connector.connect(name, stream).await?, peer, self.patience, listener))
    }

    async fn log_in(&self, connection: &Connection) -> Result<(), Failure> {
        let Endpoint { side, user, password, .. } = &self.endpoint;
        if user.is_none() && password.is_none() {
            return Ok(());
        }
        let words: Vec<_> = user.as_deref().into_iter().chain([password.as_deref().unwrap_or_default()]).collect();
        // A server's error may quote the request, so its text goes no further.
        match connection.ask("AUTH", &words).await?.error() {
            None => Ok(()),
            Some(error) if failure::is_transient(error) => {
                Err(Failure::unavailable(*side, format_args!("it takes no login now ({})", failure::code(error))))
            }
            Some(error) if error.contains("without any password configured") => {
                Err(Failure::new(Reason::WrongPassword, format!("the {side} has no password, but one was given")))
            }
            Some(_) => {
                Err(Failure::new(Reason::WrongPassword, format!("the {side} refused the user name or password")))
            }
        }
    }
}

pub(super) async fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let length = tokio::fs::File::open(path).await?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).await?;
    if length as u64 > MAX_FILE_BYTES { Err(io::Error::other("it is larger than 4 MiB")) } else { Ok(bytes) }
}
