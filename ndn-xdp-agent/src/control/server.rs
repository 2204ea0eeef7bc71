//! The control thread. It answers commands and scrapes, reads files and talks to the forwarder, so that the loop does
//! only what needs the engine.

use std::{
    net,
    os::unix,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail};
use ndn_xdp_core::{name::Name, policy::FaceUri, text::printable};
use serde::Serialize;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, UnixListener, UnixStream},
    sync::{Mutex, Semaphore},
    time::{sleep, timeout},
};
use tracing::info;

use super::{
    dump, explain, face_list, listing, metrics_server,
    socket::{FOR_REPORT, Instance, NOT_UNDERSTOOD, Request},
    status,
    stream::{encode, hang_up},
    usage,
};
use crate::{
    Engine,
    forwarder::Forwarder,
    forwarder_watch,
    handle::EngineHandle,
    reconfigure::{Due, Reconfigurer},
    steering::SteeringCommand,
};

const MAX_REQUEST: u64 = 32 << 20;
const FOR_REQUEST: Duration = Duration::from_secs(10);
const MAX_CLIENTS: usize = 256;
/// Reports that read the whole store, at one time. That bounds their memory.
const MAX_SWEEPS: usize = 2;
/// NFD erases at most this many packets for one command.
const ERASED_AT_ONCE: u64 = 256;
/// Enough for a store of four million packets, and an end if they come in as fast as they go.
const MAX_ERASE_COMMANDS: usize = 1 << 14;

struct Server {
    engine: EngineHandle,
    reconfigurer: Arc<Reconfigurer>,
    sweeps: Semaphore,
    /// Locked while a command is carried out, so that the file has the latest.
    steering_file: Mutex<PathBuf>,
}

/// The thread ends with the process.
pub fn start(
    engine: EngineHandle,
    reconfigurer: Reconfigurer,
    due: Arc<Due>,
    instance: &Instance,
    (socket, metrics): (unix::net::UnixListener, Option<net::TcpListener>),
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let reconfigurer = Arc::new(reconfigurer);
    {
        let _context = runtime.enter();
        if let Some(listener) = metrics {
            listener.set_nonblocking(true)?;
            tokio::spawn(metrics_server::serve(TcpListener::from_std(listener)?, engine.clone()));
        }
        tokio::spawn(forwarder_watch::run(engine.clone(), reconfigurer.forwarder.subscribe()));
        tokio::spawn(reconfigurer.clone().serve(due));
        let sweeps = Semaphore::new(MAX_SWEEPS);
        let steering_file = Mutex::new(instance.steering_file());
        socket.set_nonblocking(true)?;
        tokio::spawn(accept(
            UnixListener::from_std(socket)?,
            Arc::new(Server { engine, reconfigurer, sweeps, steering_file }),
        ));
    }
    thread::Builder::new().name("control".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(())
}

async fn accept(listener: UnixListener, server: Arc<Server>) {
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, for now.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let server = server.clone();
        tokio::spawn(async move {
            server.converse(stream).await;
            drop(permit);
        });
    }
}

impl Server {
    async fn converse(&self, mut stream: UnixStream) -> Option<()> {
        let client = stream.peer_cred().ok()?.uid();
        if client != 0 && client != nix::unistd::geteuid().as_raw() {
            return None;
        }
        let mut request = Vec::new();
        timeout(FOR_REQUEST, (&mut stream).take(MAX_REQUEST).read_to_end(&mut request)).await.ok()?.ok()?;
        let reply = match serde_json::from_slice(&request) {
            Err(error) => Err(anyhow!("{NOT_UNDERSTOOD}: {error}")),
            Ok(Request::Dump(filter)) => Err(dump::serve(&self.engine, filter, &mut stream).await.err()?),
            Ok(request) if request.is_change() => self.answer(request).await,
            Ok(request) => tokio::select! {
                biased;
                () = hang_up(&stream) => return None,
                reply = timeout(FOR_REPORT, self.answer(request)) => reply.ok()?,
            },
        };
        let reply = reply.or_else(|error| encode(Err::<(), _>(format!("{error:#}")))).ok()?;
        timeout(FOR_REPORT, stream.write_all(&reply)).await.ok()?.ok()
    }

    async fn answer(&self, request: Request) -> Result<Vec<u8>> {
        let engine = &self.engine;
        match request {
            Request::Status => encode(Ok(engine.call(|engine| status::status(engine)).await??)),
            Request::PolicyShow => encode(Ok(engine.call(|engine| engine.cache.policy.clone()).await?)),
            Request::PolicyLoad(policy) => encode(Ok(self.reconfigurer.load(*policy).await?)),
            Request::PolicyUnreadable(why) => encode(Ok(self.reconfigurer.note_load(Err(anyhow!(why))).await?)),
            Request::Resize(capacity) => encode(Ok(self.reconfigurer.resize(capacity).await?)),
            Request::ListPage { prefix, after } => self.in_turn(listing::page(engine, prefix, after)).await,
            Request::Hot => self.in_turn(listing::hot(engine)).await,
            Request::Usage { prefix, depth } => self.in_turn(usage::report(engine, prefix, depth)).await,
            Request::Explain(name) => self.in_turn(explain::report(engine, name)).await,
            Request::Faces => self.in_turn(face_list::report(engine, self.forwarder())).await,
            Request::Erase(prefix) => encode(Ok(json!({ "erased": self.erase(prefix).await? }))),
            Request::EraseEverywhere(prefix) => {
                let theirs = self.erase_in_forwarder(&prefix).await;
                let ours = self.erase(prefix).await?;
                let theirs =
                    theirs.with_context(|| format!("erased {ours} here, but not all in the forwarder's store"))?;
                encode(Ok(json!({ "erased": ours, "forwarder_erased": theirs })))
            }
            Request::FaceWithId(id) => encode(Ok(self.face_with_id(id).await?)),
            Request::Steer(command) => encode(Ok(self.steer(command).await?)),
            Request::Detach => encode(Ok(engine.detach().await?)),
            Request::List(_) | Request::Dump(_) => bail!("this command is of another release than the running agent"),
        }
    }

    async fn in_turn(&self, report: impl Future<Output = Result<impl Serialize>>) -> Result<Vec<u8>> {
        let _turn = self.sweeps.acquire().await?;
        encode(Ok(report.await?))
    }

    /// A connection of its own, which ends when it is dropped.
    fn forwarder(&self) -> Forwarder {
        Forwarder::new(self.reconfigurer.forwarder.borrow().clone()).0
    }

    async fn erase(&self, prefix: Name) -> Result<usize> {
        let visit = |engine: &mut Engine, (prefix, erased): &mut (Name, usize), slots| {
            *erased += engine.cache.store.erase_in(slots, |_, name| prefix.is_prefix_of(name));
        };
        Ok(self.engine.sweep((prefix, 0), visit).await?.1)
    }

    async fn erase_in_forwarder(&self, prefix: &Name) -> Result<u64> {
        let forwarder = self.forwarder();
        let mut total = 0;
        for _ in 0..MAX_ERASE_COMMANDS {
            let erased = forwarder.erase(prefix).await?;
            total += erased;
            if erased < ERASED_AT_ONCE {
                return Ok(total);
            }
        }
        bail!("it still had more after {total} packets")
    }

    async fn face_with_id(&self, id: u64) -> Result<FaceUri> {
        let faces = self.forwarder().faces().await.context("cannot look the number up, so give the face's URI")?;
        let face =
            faces.iter().find(|face| face.id == id).with_context(|| format!("the forwarder has no face {id}"))?;
        let remote = printable(&face.remote);
        match face.uri() {
            None => bail!("face {id} is {remote}, and ndn-xdp sees only Ethernet and UDP faces"),
            Some(uri @ (FaceUri::Ethernet(_) | FaceUri::Udp(_))) if uri.is_group() => {
                bail!(
                    "face {id} is a group; give {remote} to mean that on every interface, or dev://IF for all faces on one"
                )
            }
            Some(uri) => Ok(uri),
        }
    }

    async fn steer(&self, command: SteeringCommand) -> Result<()> {
        let file = self.steering_file.lock().await;
        let logged = serde_json::to_string(&command)?;
        let carry_out = move |engine: &mut Engine| {
            if let SteeringCommand::Block { face, .. } | SteeringCommand::Weigh { face, weight: Some(_), .. } = &command
                && let FaceUri::Interface(name) | FaceUri::Zoned(_, name) = face
            {
                engine.interfaces.require_attached(name)?;
            }
            let steering = engine.steering.after(command, &engine.cache.policy, SystemTime::now())?;
            engine.steer(steering.clone())?;
            anyhow::Ok(steering)
        };
        let steering = self.engine.call(carry_out).await??;
        info!("carried out {logged}");
        steering.write(&file).context("it is in force, but a restart will undo it")
    }
}
