//! The dashboard's files, compiled into the binary.

use http::StatusCode;

use super::exchange::{Reply, reply};

macro_rules! files {
    ($($name:literal),+ $(,)?) => {
        &[$(($name, include_str!(concat!("dashboard/", $name)))),+]
    };
}

const FILES: &[(&str, &str)] = files![
    "api.js",
    "app.js",
    "chart.js",
    "dom.js",
    "event.js",
    "events.js",
    "evidence.js",
    "groups.js",
    "live.js",
    "offenders.js",
    "overview.js",
    "playground.js",
    "snippet.js",
    "text.js",
    "widgets.js",
    "base.css",
    "controls.css",
    "evidence.css",
    "views.css",
    "chevron.svg",
    "icon.svg",
];

pub fn page() -> Reply {
    reply(StatusCode::OK, "text/html; charset=utf-8", include_str!("dashboard/index.html"))
}

pub fn find(path: &str) -> Option<Reply> {
    let wanted = path.strip_prefix("/admin/assets/")?;
    let (name, content) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "image/svg+xml",
    };
    Some(reply(StatusCode::OK, content_type, *content))
}
