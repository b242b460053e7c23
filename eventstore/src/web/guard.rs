//! Who gets an answer, and the headers that every answer has.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;

use super::Dashboard;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

pub(super) async fn guard(State(dashboard): State<Arc<Dashboard>>, request: Request, next: Next) -> Response {
    let mut response = match refusal(&dashboard, &request) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn refusal(dashboard: &Dashboard, request: &Request) -> Option<Response> {
    let headers = request.headers();
    let host = text(headers, "host").or(request.uri().authority().map(Authority::as_str)).unwrap_or_default();
    if !is_known_host(host, &dashboard.hosts) {
        let message = "The dashboard does not know this host name. Add it with `hosts`, or with --host.\n";
        return Some((StatusCode::FORBIDDEN, message).into_response());
    }
    if dashboard.password.as_ref().is_some_and(|password| !has_password(headers, password)) {
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"eventstore\", charset=\"UTF-8\"")];
        return Some(
            (StatusCode::UNAUTHORIZED, challenge, "The dashboard needs its password.\n").into_response(),
        );
    }
    // A browser sets both headers itself, and the first only on HTTPS and on loopback.
    let is_own_page = match text(headers, "sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => text(headers, "origin")
            .and_then(|origin| origin.split_once("://"))
            .is_some_and(|(_, origin)| origin.eq_ignore_ascii_case(host)),
    };
    (!request.method().is_safe() && !is_own_page).then(|| {
        (StatusCode::FORBIDDEN, "A change must come from the dashboard's own page.\n").into_response()
    })
}

fn is_known_host(host: &str, known: &[String]) -> bool {
    let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
        return false;
    };
    let name = authority.host();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || known
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|known| known.eq_ignore_ascii_case(name) || known.eq_ignore_ascii_case(host))
}

fn has_password(headers: &HeaderMap, password: &str) -> bool {
    let credentials = text(headers, "authorization")
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let decoded = credentials
        .and_then(|(_, encoded)| base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok());
    let Some(given) = decoded.as_ref().and_then(|decoded| decoded.splitn(2, |byte| *byte == b':').nth(1))
    else {
        return false;
    };
    // In the same time wherever they differ.
    let difference = given
        .iter()
        .zip(password.bytes())
        .fold(0, |difference, (given, wanted)| std::hint::black_box(difference | (given ^ wanted)));
    difference == 0 && given.len() == password.len()
}
