//! The status page, `/metrics` and `/healthz`. Nothing here changes the cache.

mod metrics;
mod page;

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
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
use socket2::Socket;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::config::{Config, Http};
use crate::inherited::Inherited;
use crate::server::{ACCEPT_RETRY, Server, bind_tcp, listen};

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9151));
const MAX_CONNECTIONS: usize = 128;
/// Each connection serves one request, and must finish within this time.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// Failing to bind an address that the operator chose is an error. For a default it is only a warning.
pub fn bind(config: &Config, inherited: &mut Inherited) -> anyhow::Result<Vec<Socket>> {
    let mut addresses = match &config.flags.http {
        Some(Http::Off) => Vec::new(),
        Some(Http::At(address)) => address.resolve(DEFAULT_ADDRESS.port())?,
        None => vec![DEFAULT_ADDRESS],
    };
    if let [only] = addresses[..]
        && only.ip() == Ipv6Addr::UNSPECIFIED
    {
        addresses.push((Ipv4Addr::UNSPECIFIED, only.port()).into());
    }
    addresses.sort_unstable();
    addresses.dedup();
    let mut sockets = Vec::new();
    for address in addresses {
        match bind_tcp(address, inherited) {
            Ok(socket) => sockets.push(socket),
            // IPv4 comes first, and is enough on a host without IPv6.
            Err(error)
                if address.is_ipv6() && !sockets.is_empty() && error.kind() != ErrorKind::AddrInUse => {}
            Err(error) if config.origins.is_http_chosen => {
                return Err(error).context(format!("cannot serve HTTP on {address}"));
            }
            Err(error) => {
                tracing::warn!(
                    "no metrics: cannot serve HTTP on {address}: {error}; choose another with --http"
                );
                return Ok(Vec::new());
            }
        }
    }
    Ok(sockets)
}

/// Serves until the runtime is dropped.
pub fn spawn(socket: Socket, server: &Arc<Server>) -> anyhow::Result<()> {
    listen(&socket, MAX_CONNECTIONS).context("cannot serve HTTP")?;
    tokio::spawn(serve(TcpListener::from_std(socket.into())?, Arc::clone(server)));
    Ok(())
}

async fn serve(listener: TcpListener, server: Arc<Server>) {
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

fn respond<B>(request: &Request<B>, server: &Arc<Server>, is_loopback: bool) -> Response<String> {
    let (status, kind, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/") => (
            StatusCode::OK,
            "text/html; charset=utf-8",
            page::render(server, may_see_keys(request, server, is_loopback)),
        ),
        (&Method::GET | &Method::HEAD, "/healthz") => match server.health.faults() {
            (true, faults) => (StatusCode::SERVICE_UNAVAILABLE, PLAIN_TEXT, faults),
            (false, faults) => (StatusCode::OK, PLAIN_TEXT, format!("ok\n{faults}")),
        },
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
