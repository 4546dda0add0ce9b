//! The page's files, which are compiled into the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

/// Pairs the path of each file under `assets/` with its text.
macro_rules! files {
    ($($name:literal),+ $(,)?) => {
        &[$((concat!("/", $name), include_str!(concat!("../assets/", $name)))),+]
    };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "figures.css",
    "frame.css",
    "parts.css",
    "tables.css",
    "chart.js",
    "clients.js",
    "dom.js",
    "drives.js",
    "format.js",
    "heat.js",
    "jobs.js",
    "main.js",
    "overview.js",
    "parts.js",
    "plans.js",
    "problems.js",
    "replicas.js",
    "route.js",
    "scroll.js",
    "space.js",
    "states.js",
    "table.js",
    "volumes.js",
];

pub fn routes() -> Router {
    FILES.iter().fold(Router::new(), |routes, &(path, text)| {
        let (path, media_type) = match path.rsplit('.').next() {
            Some("html") => ("/", "text/html; charset=utf-8"),
            Some("css") => (path, "text/css; charset=utf-8"),
            Some("svg") => (path, "image/svg+xml"),
            _ => (path, "text/javascript; charset=utf-8"),
        };
        routes.route(path, get(move || async move { ([(CONTENT_TYPE, media_type)], text) }))
    })
}
