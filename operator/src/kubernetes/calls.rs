//! Calls to the API server, each with a deadline: the client has none of its own.

use std::time::Duration;

use kube::core::Status;

const DEADLINE: Duration = Duration::from_secs(5);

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
}

pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_within(DEADLINE, request).await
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

/// For a call about an object that may have gone or been replaced meanwhile, which is as good as done.
pub async fn call_unless_gone<T>(request: impl Future<Output = kube::Result<T>>) -> Result<(), CallError> {
    call(request)
        .await
        .map(drop)
        .or_else(|error| if matches!(error.code(), Some(404 | 409)) { Ok(()) } else { Err(error) })
}
