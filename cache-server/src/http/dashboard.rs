//! The dashboard's files, which are built into the binary. They hold no data, so they need no password.

use axum::{
    Router,
    http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE},
    routing::get,
};

/// Nothing inline, nothing from elsewhere, and no way for a script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

const PAGE: &str = include_str!("../../dashboard/index.html");

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        [$($((concat!("/assets/", $name), $kind, include_str!(concat!("../../dashboard/assets/", $name))),)*)*]
    };
}

/// Each file's path, content type and text.
const ASSETS: &[(&str, &str, &str)] = &files! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "theme.css" "layout.css" "cluster.css" "keys.css";
    "text/javascript; charset=utf-8": "api.js" "browser.js" "bytes.js" "charts.js" "dialogs.js" "dom.js" "editor.js"
        "events.js" "format.js" "hot.js" "main.js" "members.js" "rates.js" "ring.js" "shards.js" "spanning.js" "summary.js"
        "insights.js" "zones.js";
};

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let page = get(([(CONTENT_TYPE, "text/html; charset=utf-8"), (CONTENT_SECURITY_POLICY, POLICY)], PAGE));
    let add = |router: Router<S>, &(path, kind, text)| router.route(path, get(([(CONTENT_TYPE, kind)], text)));
    ASSETS.iter().fold(Router::new().route("/", page), add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_is_served() {
        for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/dashboard/assets")).unwrap() {
            let path = format!("/assets/{}", file.unwrap().file_name().display());
            assert!(ASSETS.iter().any(|(served, ..)| *served == path), "{path} is not served");
        }
    }
}
