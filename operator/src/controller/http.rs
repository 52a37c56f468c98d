//! The operator's own probes and metrics. They share the controller's thread, so they fall silent if it is stuck.

use std::convert::Infallible;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails when descriptors run out, and would otherwise spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, is_ready: impl Fn() -> bool, metrics: Metrics) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let (ready, metrics) = (is_ready(), metrics.clone());
        let service = service_fn(move |request| {
            let mut response = Response::new(String::new());
            *response.status_mut() = match request.uri().path() {
                "/readyz" if !ready => StatusCode::SERVICE_UNAVAILABLE,
                "/livez" | "/readyz" => StatusCode::OK,
                "/metrics" => {
                    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
                    *response.body_mut() = metrics.text();
                    StatusCode::OK
                }
                _ => StatusCode::NOT_FOUND,
            };
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection));
    }
}
