//! Calls to the API server, each with a deadline: the client has none of its own.

use std::time::Duration;

use kube::core::Status;

const DEADLINE: Duration = Duration::from_secs(5);
/// A write waits for admission webhooks, and the API server gives it 34 s. One that is given up sooner and started
/// again would never get past a slow webhook.
const WRITE_DEADLINE: Duration = Duration::from_secs(36);

/// Why a call to the API server failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("the API server did not answer in time")]
    Late,
    #[error("{}", .0.message)]
    Refused(Box<Status>),
    #[error(transparent)]
    Failed(Box<kube::Error>),
}

impl CallError {
    pub fn code(&self) -> Option<u16> {
        if let Self::Refused(status) = self { Some(status.code) } else { None }
    }

    /// Whether the object has changed or gone since it was read. Its watch then brings another try.
    pub fn is_stale(&self) -> bool {
        matches!(self.code(), Some(404 | 409))
    }
}

pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_within(DEADLINE, request).await
}

pub async fn write<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_within(WRITE_DEADLINE, request).await
}

pub async fn call_within<T>(
    deadline: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, CallError> {
    tokio::time::timeout(deadline, request).await.map_err(|_| CallError::Late)?.map_err(|error| match error {
        kube::Error::Api(status) => CallError::Refused(status),
        other => CallError::Failed(other.into()),
    })
}

/// `None` if the object has changed, gone or been replaced meanwhile.
pub async fn write_unless_stale<T>(request: impl Future<Output = kube::Result<T>>) -> Result<Option<T>, CallError> {
    write(request).await.map(Some).or_else(|error| if error.is_stale() { Ok(None) } else { Err(error) })
}
