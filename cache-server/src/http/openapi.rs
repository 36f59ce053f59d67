//! `/openapi.json`, which is made from the handlers' annotations and the types that they take and return.

use super::insights;
use std::sync::LazyLock;

use axum::{http::header::CONTENT_TYPE, response::IntoResponse};
use utoipa::{
    OpenApi,
    openapi::{
        Content, Ref, ResponseBuilder,
        security::{HttpAuthScheme, HttpBuilder, SecurityScheme},
    },
};

use super::{
    ApiError, batch, cluster, cross_shard, database::Database, events, hot_keys, inspect, leases, listing, overview,
    shapes, snapshots, values,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "ringcache", version = "1", description = "The HTTP API of every cache node. Any node serves any key."),
    security(("password" = []), ("user" = []), ()),
    paths(
        values::read, values::write, values::post, values::delete, values::increment, values::expire,
        leases::get, leases::fill, leases::release, listing::keys, listing::flush, batch::run, inspect::key,
        hot_keys::list, cross_shard::list, overview::get, cluster::health, cluster::info, cluster::stats,
        cluster::locate, events::list, snapshots::take, snapshots::download, snapshots::restore, get,
        insights::prefixes, insights::clients, insights::sizing,
    ),
    components(schemas(ApiError, Database, shapes::Type)),
)]
struct Document;

/// Adds what holds for every operation.
fn document() -> utoipa::openapi::OpenApi {
    let mut document = Document::openapi();
    let password = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).description(Some("The cache's password, if any"));
    document.components.get_or_insert_default().add_security_scheme("password", SecurityScheme::Http(password.build()));
    let user = HttpBuilder::new().scheme(HttpAuthScheme::Basic).description(Some("A user's name and password"));
    document.components.get_or_insert_default().add_security_scheme("user", SecurityScheme::Http(user.build()));
    let error = ResponseBuilder::new()
        .description("What went wrong")
        .content("application/json", Content::new(Some(Ref::from_schema_name("Error"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.put, &mut path.post, &mut path.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".into(), error.clone().into());
            operation.tags = None;
        }
    }
    document
}

/// This document
#[utoipa::path(get, path = "/openapi.json", operation_id = "openapi", security(),
    responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn get() -> impl IntoResponse {
    static TEXT: LazyLock<String> = LazyLock::new(|| document().to_json().expect("a document is JSON"));
    ([(CONTENT_TYPE, "application/json")], TEXT.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reference_leads_to_a_schema() {
        let document = document();
        let (text, schemas) = (document.to_json().unwrap(), document.components.unwrap().schemas);
        let names: Vec<_> = text.split("#/components/schemas/").skip(1).filter_map(|it| it.split('"').next()).collect();
        assert!(names.contains(&"Bytes"));
        assert_eq!(names.into_iter().find(|name| !schemas.contains_key(*name)), None);
    }
}
