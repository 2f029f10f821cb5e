//! The read-only web page, and the rule that keeps other sites away from what is served on loopback.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use tokio::net::TcpListener;

use crate::Admin;

const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/page.css", "text/css", include_str!("page.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
];
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'";

/// Serves the page beside `routes`, which have to answer `/v1/overview`.
pub async fn serve_beside(mut routes: Router, listener: TcpListener) -> anyhow::Result<()> {
    for (path, kind, text) in FILES {
        let headers = [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)];
        routes = routes.route(path, get((headers, text)));
    }
    Ok(axum::serve(listener, routes.layer(axum::middleware::from_fn(refuse_other_sites))).await?)
}

pub async fn serve(admin: Arc<dyn Admin>, listener: TcpListener) -> anyhow::Result<()> {
    let overview = move || async move {
        admin.overview().await.map(Json).map_err(|error| (StatusCode::BAD_GATEWAY, format!("{error:#}")))
    };
    serve_beside(Router::new().route("/v1/overview", get(overview)), listener).await
}

/// A web page can send requests to loopback, by its own origin or by a name that it points there. Ours only reads,
/// and a browser names no origin for that.
async fn refuse_other_sites(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let is_local = matches!(host.split(':').next(), Some("127.0.0.1" | "localhost"));
    if !is_local || request.headers().contains_key(header::ORIGIN) {
        let why = "the admin API answers only local programs, at 127.0.0.1 or localhost";
        return (StatusCode::FORBIDDEN, why).into_response();
    }
    next.run(request).await
}
