//! `GET /metrics`. All scrapers share one snapshot, so no number of them adds to the loop's work.

use std::{
    collections::VecDeque,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use http_body_util::Full;
use hyper::{
    Method, Request, Response, StatusCode,
    body::{Bytes, Incoming},
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpListener,
    sync::{Notify, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};
use tracing::warn;

use super::{metrics, status, usage};
use crate::handle::EngineHandle;

const MAX_REQUEST: usize = 8 << 10;
/// One more pushes out the oldest, so that idle connections keep nobody out.
const MAX_CLIENTS: usize = 256;
const FOR_CONNECTION: Duration = Duration::from_secs(10);
/// After this a scraper gets the last snapshot, unless that is too old to pass for the present.
const FOR_NEW_SNAPSHOT: Duration = Duration::from_secs(2);
const MAX_AGE: Duration = Duration::from_secs(30);
/// The least time between two snapshots, and the same as a multiple of the time that one takes.
const PAUSE: Duration = Duration::from_millis(200);
const PAUSE_FACTOR: u32 = 4;

type Snapshot = Option<(Instant, Bytes)>;

pub async fn serve(listener: TcpListener, engine: EngineHandle) {
    let (sender, snapshots) = watch::channel(None);
    let wanted = Arc::new(Notify::new());
    tokio::spawn(take_snapshots(engine, wanted.clone(), sender));
    let mut clients = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, for now.
            sleep(PAUSE).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() >= MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
        }
        let snapshots = snapshots.clone();
        let wanted = wanted.clone();
        let service = service_fn(move |request| answer(request, snapshots.clone(), wanted.clone()));
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST).header_read_timeout(None);
        let connection = http.serve_connection(TokioIo::new(stream), service);
        // A client that fails or stalls concerns nobody else.
        clients.push_back(tokio::spawn(async { _ = timeout(FOR_CONNECTION, connection).await }));
    }
}

async fn take_snapshots(engine: EngineHandle, wanted: Arc<Notify>, snapshots: watch::Sender<Snapshot>) {
    loop {
        wanted.notified().await;
        let began = Instant::now();
        match page(&engine).await {
            Ok(page) => _ = snapshots.send_replace(Some((began, page.into()))),
            Err(error) => warn!("cannot gather the metrics: {error}"),
        }
        sleep(PAUSE.max(PAUSE_FACTOR * began.elapsed())).await;
    }
}

async fn page(engine: &EngineHandle) -> Result<String> {
    let status = engine.call(|engine| status::status(engine)).await??;
    metrics::encode(&status, &usage::of_listed(engine).await?)
}

async fn answer(
    request: Request<Incoming>,
    mut snapshots: watch::Receiver<Snapshot>,
    wanted: Arc<Notify>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    if request.uri().path() != "/metrics" || !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(response(StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()));
    }
    let asked = Instant::now();
    wanted.notify_one();
    _ = timeout(FOR_NEW_SNAPSHOT, snapshots.wait_for(|it| it.as_ref().is_some_and(|(began, _)| *began >= asked))).await;
    Ok(match snapshots.borrow().clone().filter(|(began, _)| began.elapsed() < MAX_AGE) {
        Some((_, page)) => response(StatusCode::OK, page),
        None => response(StatusCode::SERVICE_UNAVAILABLE, "the agent is not answering\n".into()),
    })
}

fn response(status: StatusCode, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    response
}
