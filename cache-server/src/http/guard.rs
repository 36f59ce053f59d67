//! Who may use the HTTP API.

use std::net::IpAddr;

use axum::{
    Extension,
    body::HttpBody,
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use base64::prelude::{BASE64_STANDARD, Engine};
use ringcache_node::{
    commands::{Logins, quoted},
    users::{DEFAULT_USER, Limited},
};
use ringcache_topology::insights::Client;

use super::{ApiError, Ends, Shared, visitor::Visitor};
use crate::{admission::Sender, client::Frontend, routing::RequestDeadline};

/// Finds out who the client is, checks its rate limit, and counts its traffic.
pub async fn admit(
    State(frontend): Shared,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let user = identify(&frontend, ends.remote, request.headers()).await?;
    frontend.admission.admit_all(Sender { address: ends.remote, user: user.as_deref() }, 1)?;
    Visitor::current().begin_request(user.clone(), ends.remote);
    let request_bytes = request.body().size_hint().lower();
    let response = next.run(request).await;
    let client = Client {
        address: ends.remote,
        name: String::new(),
        user: user.map_or(DEFAULT_USER.into(), |it| it.name.clone()),
    };
    frontend.router.node.insights.note_traffic(client, [1, request_bytes + response.body().size_hint().lower()]);
    Ok(response)
}

/// The user's name and password in an `Authorization` header.
fn credentials(headers: &HeaderMap) -> Option<(Vec<u8>, Vec<u8>)> {
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let after = |scheme: &[u8]| value.split_at_checked(scheme.len()).filter(|it| it.0.eq_ignore_ascii_case(scheme));
    if let Some((_, token)) = after(b"Bearer ") {
        return Some((DEFAULT_USER.into(), token.into()));
    }
    let both = BASE64_STANDARD.decode(after(b"Basic ")?.1).ok()?;
    let colon = both.iter().position(|&byte| byte == b':')?;
    Some((both[..colon].into(), both[colon + 1..].into()))
}

async fn identify(frontend: &Frontend, address: IpAddr, headers: &HeaderMap) -> Result<Limited, ApiError> {
    let (Frontend { admission, router, .. }, users) = (frontend, &frontend.router.node.users);
    let advice = "send the password as `Authorization: Bearer …`, or a user's name and password as `Basic`";
    let unauthorized = || ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", advice);
    let given = credentials(headers);
    if given.as_ref().is_some_and(|(name, _)| name != DEFAULT_USER.as_bytes()) {
        router.await_topology(RequestDeadline::default()).await?;
    }
    // A proxy in front of a cache with no password may pass on credentials of its own.
    let is_a_user = |(name, _): &(Vec<u8>, _)| name != DEFAULT_USER.as_bytes() && users.named(name).is_some();
    if admission.passwords.is_open() && !given.as_ref().is_some_and(is_a_user) {
        return users.rights_of(DEFAULT_USER).ok_or_else(unauthorized);
    }
    let (name, password) = given.ok_or_else(unauthorized)?;
    admission.await_login(address).await?;
    let user = admission.passwords.log_in(&name, &password);
    admission.note_login(address, user.is_some());
    if user.is_none() {
        users.note_failed_login(&quoted(&name), format!("addr={address}"), router.host.now().unix_ms);
    }
    user.ok_or_else(unauthorized)
}

/// A browser sends any page's requests to localhost. It names the page's origin on those that could write, and a
/// page that gets round that by pointing its own name at 127.0.0.1 shows in `Host`. A port-forward arrives at
/// loopback too, so it is guarded like a node on the laptop itself.
pub async fn keep_web_pages_out(
    State(frontend): Shared,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(header::HOST);
    let foreign = text(header::ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, rest)| rest) != host);
    let mut response = if foreign {
        ApiError::new(StatusCode::FORBIDDEN, "foreign_origin", "pages of other origins may not use the cache")
            .into_response()
    } else if ends.local.is_loopback() && !host.is_none_or(is_local_name) && frontend.admission.passwords.is_open() {
        ApiError::new(StatusCode::FORBIDDEN, "foreign_host", "without a password, use localhost or an address")
            .into_response()
    } else {
        next.run(request).await
    };
    // Stored bytes are anyone's, so a browser must never run them or lend them to another page. Only the
    // dashboard's page comes with a policy of its own.
    for (name, value) in [
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "default-src 'none'; frame-ancestors 'none'; sandbox"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn is_local_name(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
