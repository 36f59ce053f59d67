//! Who may use the HTTP API.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{ApiError, Shared};

pub async fn require_password(State(service): Shared, request: Request, next: Next) -> Response {
    let credentials =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let token = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer ")).map_or(&[][..], |(_, it)| it);
    if service.accepts_password(token) {
        return next.run(request).await;
    }
    let error =
        ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", "send the password as `Authorization: Bearer …`");
    ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
}

/// A browser sends any page's requests to localhost. It names the page's origin on those that could write, and a
/// page that gets round that by pointing its own name at 127.0.0.1 shows in `Host`.
pub async fn keep_web_pages_out(State(only_localhost): State<bool>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(header::HOST);
    let foreign = text(header::ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, rest)| rest) != host);
    let mut response = if foreign {
        ApiError::new(StatusCode::FORBIDDEN, "foreign_origin", "pages of other origins may not use the cache")
            .into_response()
    } else if only_localhost && !host.is_none_or(is_local_name) {
        ApiError::new(StatusCode::FORBIDDEN, "foreign_host", "without a password, use localhost or an address")
            .into_response()
    } else {
        next.run(request).await
    };
    // Stored bytes are anyone's, so a browser must never run them or lend them to another page.
    for (name, value) in [
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "default-src 'none'; frame-ancestors 'none'; sandbox"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn is_local_name(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
