//! Who may read the dashboard, and what a browser may do with it.
//!
//! Every request passes here, and every response gets the headers that confine the page.

use axum::extract::{Request, State};
use axum::http::header::ALLOW;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ballast_tls::Role;
use ballast_tls::grpc::Caller;
use ballast_tls::http::has_own_host;

const HEADERS: [(&str, &str); 5] = [
    // Trusted types make the browser refuse every call that would parse a string as markup.
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

/// What a request must show.
#[derive(Debug, Clone, Copy)]
pub enum Gate {
    /// With TLS: a certificate whose role may read the API.
    Certificate,
    /// Without it: a Host header that no other site can have.
    Host,
}

pub async fn guard(State(gate): State<Gate>, request: Request, next: Next) -> Response {
    let mut response = match gate.refusal(&request) {
        Some(why) => (StatusCode::FORBIDDEN, why + "\n").into_response(),
        None if ![Method::GET, Method::HEAD].contains(request.method()) => {
            let why =
                "The dashboard is read-only. Change the cluster with the `ballast` command.\n";
            (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "GET, HEAD")], why).into_response()
        }
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl Gate {
    fn refusal(self, request: &Request) -> Option<String> {
        let caller = request.extensions().get::<Caller>();
        let why = match (self, caller.and_then(|caller| caller.identity.as_ref())) {
            (Self::Host, _) if has_own_host(request) => return None,
            (Self::Host, _) => "Without TLS the dashboard answers only at an IP address or at \
                localhost, so that other web sites cannot read it. Open it by its IP address."
                .to_owned(),
            (Self::Certificate, Some(who)) if matches!(who.role, Role::Viewer | Role::Operator) => {
                return None;
            }
            (Self::Certificate, Some(who)) => {
                format!("{who} may not read the dashboard; that takes the role viewer or operator.")
            }
            (Self::Certificate, None) => "The dashboard needs a viewer's or an operator's \
                certificate. Import one into the browser, or run `ballast dashboard --tls-dir DIR`."
                .to_owned(),
        };
        let client = caller.map(|caller| tracing::field::display(caller.address));
        tracing::warn!(target: "audit", client, cause = why, "refused a request for the dashboard");
        Some(why)
    }
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use axum::http::header::HOST;

    use super::*;

    #[test]
    fn without_tls_only_addresses_and_localhost_are_answered() {
        let admits = |host: &str| {
            let request = Request::builder().header(HOST, host).body(Body::empty()).unwrap();
            Gate::Host.refusal(&request).is_none()
        };
        for host in ["127.0.0.1:7403", "192.0.2.7", "[::1]:80", "localhost:9000", "LOCALHOST"] {
            assert!(admits(host), "{host}");
        }
        for host in ["", "a.example", "localhost.example:1", "127.0.0.1.example", "[a.example]"] {
            assert!(!admits(host), "{host}");
        }
        assert!(Gate::Host.refusal(&Request::new(Body::empty())).is_some());
    }
}
