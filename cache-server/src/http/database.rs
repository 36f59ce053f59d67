//! The `db` parameter.

use axum::http::StatusCode;
use ringcache_node::{commands::CommandError, routing::RequestDeadline};
use ringcache_store::DATABASES;
use ringcache_topology::FeatureLevel;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::ApiError;
use crate::client::Frontend;

/// A database from 0 to 15 that a request names. It is 0 if the request names none.
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(try_from = "i64")]
pub struct Database(u8);

impl TryFrom<i64> for Database {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let known = u8::try_from(number).ok().filter(|&number| number < DATABASES);
        known.map(Self).ok_or_else(|| format!("must be from 0 to {}", DATABASES - 1))
    }
}

impl Database {
    /// Its number, if the cache may use it yet.
    pub async fn open(self, frontend: &Frontend) -> Result<u8, ApiError> {
        frontend.router.await_topology(RequestDeadline::default()).await?;
        if self.0 != 0 && frontend.router.node.view().settings().features < FeatureLevel::COLLECTIONS {
            let reason = CommandError::UPGRADING.0;
            return Err(ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "unavailable",
                reason.trim_start_matches("ERR "),
            ));
        }
        Ok(self.0)
    }
}

/// For routes whose only parameter is `db`.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct InDatabase {
    #[serde(default)]
    pub db: Database,
}
