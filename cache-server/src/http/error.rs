//! Errors as JSON: a stable code for programs, and a message for people.

use axum::{
    Json,
    extract::rejection::QueryRejection,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::commands::CommandError;

/// A refusal, with its HTTP status.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    error: &'static str,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, error: &'static str, message: impl ToString) -> Self {
        Self { status, error, message: message.to_string() }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    pub fn with_remark(self, remark: impl std::fmt::Display) -> Self {
        Self { message: format!("{}; {remark}", self.message), ..self }
    }

    pub fn miss() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no_such_key", "the key is not in the cache")
    }

    /// From the text of a RESP error.
    pub fn from_reply(text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let (code, message) = text.split_once(' ').unwrap_or_default();
        let (status, error) = match code {
            "OOM" => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            "WRONGTYPE" => {
                let message = "the key holds a hash, a set, a sorted set or a list; POST /inspect shows it";
                return Self::new(StatusCode::CONFLICT, "wrong_type", message);
            }
            "NOPERM" => (StatusCode::FORBIDDEN, "forbidden"),
            "RATELIMIT" => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            "UNCERTAIN" => (StatusCode::GATEWAY_TIMEOUT, "outcome_unknown"),
            "CLUSTERDOWN" | "NOREPLICAS" | "TRYAGAIN" => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            _ => return Self::invalid(message),
        };
        Self::new(status, error, message)
    }
}

impl From<CommandError> for ApiError {
    fn from(error: CommandError) -> Self {
        Self::from_reply(error.0.as_bytes())
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let hint = match self.status {
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            StatusCode::TOO_MANY_REQUESTS => Some([(header::RETRY_AFTER, "1")]),
            _ => None,
        };
        (self.status, hint, Json(self)).into_response()
    }
}
