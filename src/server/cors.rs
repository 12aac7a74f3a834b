//! Lets scripts on other sites read the answers, if the operator has named those sites.

use std::{str::FromStr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use url::Url;

/// As a browser names it, or `*` for any.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Origin(String);

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_an_origin = |url: &Url| url.origin().is_tuple() && url.path() == "/" && url.query().is_none();
        match Url::parse(text).ok().filter(is_an_origin) {
            Some(url) => Ok(Self(url.origin().ascii_serialization())),
            None if text == "*" => Ok(Self(text.into())),
            None => Err("expected an origin such as https://app.example.org, or *"),
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

pub async fn allow(State(origins): State<Arc<[Origin]>>, request: Request, next: Next) -> Response {
    let is_listed = |origin: &[u8]| origins.iter().any(|listed| listed.0.as_bytes() == origin);
    let allowed = match request.headers().get(header::ORIGIN) {
        _ if is_listed(b"*") => Some(HeaderValue::from_static("*")),
        origin => origin.filter(|origin| is_listed(origin.as_bytes())).cloned(),
    };
    let is_a_preflight = request.method() == Method::OPTIONS && allowed.is_some();
    let mut response = if is_a_preflight {
        let permissions = [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
            (header::ACCESS_CONTROL_MAX_AGE, "3600"),
        ];
        (StatusCode::NO_CONTENT, permissions).into_response()
    } else {
        next.run(request).await
    };
    let headers = response.headers_mut();
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(allowed) = allowed {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
    }
    response
}
