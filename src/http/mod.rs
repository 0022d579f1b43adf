//! The status page, `/metrics` and `/healthz`. Nothing here changes the cache.

mod metrics;
mod page;

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::config::Http;
use crate::server::{ACCEPT_RETRY, Server, bind_tcp};

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9151));
const MAX_CONNECTIONS: usize = 128;
/// Each connection serves one request, and must finish within this time.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// Failing to bind a configured address is an error. For the default address it is only a warning.
pub fn bind(setting: Option<&Http>) -> anyhow::Result<Option<std::net::TcpListener>> {
    match setting {
        Some(Http::Off) => Ok(None),
        Some(Http::At(address)) => {
            let found = address.resolve(DEFAULT_ADDRESS.port())?.into_iter().min_by_key(SocketAddr::is_ipv6);
            let address = found.with_context(|| format!("`{}` has no address", address.host))?;
            bind_tcp(address, MAX_CONNECTIONS)
                .map(Some)
                .with_context(|| format!("cannot serve HTTP on {address}"))
        }
        None => match bind_tcp(DEFAULT_ADDRESS, MAX_CONNECTIONS) {
            Ok(listener) => Ok(Some(listener)),
            Err(error) => {
                tracing::warn!(
                    "no metrics: cannot serve HTTP on {DEFAULT_ADDRESS}: {error}; choose another with --http"
                );
                Ok(None)
            }
        },
    }
}

pub async fn serve(listener: TcpListener, server: Arc<Server>) {
    if let Ok(address) = listener.local_addr() {
        tracing::info!("status on http://{address}/, and metrics at /metrics");
    }
    let is_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let server = Arc::clone(&server);
        tokio::spawn(async move {
            let service = service_fn(|request| {
                std::future::ready(Ok::<_, Infallible>(respond(&request, &server, is_loopback)))
            });
            let mut http = http1::Builder::new();
            let connection =
                http.keep_alive(false).max_buf_size(32 << 10).serve_connection(TokioIo::new(stream), service);
            tokio::time::timeout(REQUEST_TIMEOUT, connection).await.ok();
            drop(permit);
        });
    }
}

/// Checks the `Host` header against DNS rebinding: a web page can make a browser connect to loopback, but
/// only under the page's own host name.
fn may_see_keys<B>(request: &Request<B>, server: &Server, is_loopback: bool) -> bool {
    let host = request
        .headers()
        .get(HOST)
        .and_then(|host| hyper::http::uri::Authority::try_from(host.as_bytes()).ok());
    let is_local = |host: &str| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    };
    let config = &server.config;
    let is_open = config.password_file.is_none() && config.rules().dumps;
    config.flags.http_keys || (is_loopback && is_open && host.is_some_and(|host| is_local(host.host())))
}

fn respond<B>(request: &Request<B>, server: &Server, is_loopback: bool) -> Response<String> {
    let (status, kind, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/") => (
            StatusCode::OK,
            "text/html; charset=utf-8",
            page::render(server, may_see_keys(request, server, is_loopback)),
        ),
        (&Method::GET | &Method::HEAD, "/healthz") => (StatusCode::OK, PLAIN_TEXT, "ok\n".into()),
        (&Method::GET | &Method::HEAD, "/metrics") => match metrics::render(server) {
            Ok(text) => (StatusCode::OK, prometheus::TEXT_FORMAT, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, PLAIN_TEXT, format!("{error}\n")),
        },
        (&Method::GET | &Method::HEAD, _) => {
            (StatusCode::NOT_FOUND, PLAIN_TEXT, "try /, /metrics or /healthz\n".into())
        }
        _ => (StatusCode::METHOD_NOT_ALLOWED, PLAIN_TEXT, "only GET and HEAD are served\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, kind),
        (ALLOW, "GET, HEAD"),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
