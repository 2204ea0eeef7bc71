//! The control socket: one JSON request and one JSON reply on each connection.

use std::{
    fmt, fs, io,
    io::{Read, Write},
    net::Shutdown,
    os::unix::{
        fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
        net::UnixStream,
    },
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use ndn_xdp_core::{name::Name, policy::Policy};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixListener,
    sync::{mpsc, oneshot},
};

use crate::kernel::Pins;

const FOLDER: &str = "/run/ndn-xdp";
const MAX_REQUEST: u64 = 32 << 20;
/// Growing a large store takes a while.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    PolicyShow,
    PolicyLoad(Box<Policy>),
    List(Name),
    Erase(Name),
    Explain(Name),
    /// The entries that have lately had hits.
    Hot,
    Detach,
}

pub type Reply = Result<Value, String>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no agent is running as instance \"{}\"{}", .0, .0.next_step())]
    NotRunning(Instance),
    #[error("an agent is already running as instance \"{0}\"; stop it, or choose another --instance")]
    AlreadyRunning(Instance),
    #[error("not permitted to use {FOLDER}: run as root")]
    NotPermitted,
    #[error("control socket: {0}")]
    Io(io::Error),
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::PermissionDenied { Self::NotPermitted } else { Self::Io(error) }
    }
}

/// Tells apart the agents on one host.
#[derive(Clone, Debug)]
pub struct Instance(String);

impl FromStr for Instance {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if is_plain && (1..=64).contains(&name.len()) {
            Ok(Self(name.into()))
        } else {
            Err("use 1 to 64 letters, digits, dots, dashes and underscores".into())
        }
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl Instance {
    fn socket(&self) -> PathBuf {
        Path::new(FOLDER).join(format!("{}.sock", self.0))
    }

    pub fn pins(&self) -> Pins {
        Pins::of(&self.0)
    }

    fn next_step(&self) -> &'static str {
        if self.pins().is_attached() {
            ", but its programs are still attached; `ndn-xdp run` takes them over, and `ndn-xdp detach` removes them"
        } else {
            "; start one with `ndn-xdp run --iface IF`"
        }
    }

    fn connect(&self) -> Result<UnixStream, Error> {
        UnixStream::connect(self.socket()).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Error::NotRunning(self.clone()),
            _ => error.into(),
        })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        let mut stream = self.connect()?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(&serde_json::to_vec(request).map_err(io::Error::from)?)?;
        stream.shutdown(Shutdown::Write)?;
        let mut reply = Vec::new();
        match stream.read_to_end(&mut reply) {
            Err(error) if error.kind() != io::ErrorKind::ConnectionReset => Err(error.into()),
            _ if reply.is_empty() => Err(Error::NotRunning(self.clone())),
            _ => serde_json::from_slice::<Result<T, String>>(&reply).map_err(io::Error::from)?.map_err(Error::Refused),
        }
    }

    pub fn prepare_pins(&self) -> anyhow::Result<Pins> {
        let (_turn, pins) = (take_turn().map_err(Error::from)?, self.pins());
        Ok(pins.prepare().map(|()| pins)?)
    }

    /// Removes what a stopped agent left. True if it was still attached.
    pub fn clean_up(&self) -> anyhow::Result<bool> {
        let _turn = take_turn().map_err(Error::from)?;
        self.remove_dead_socket()?;
        Ok(self.pins().remove()?)
    }

    fn remove_dead_socket(&self) -> Result<(), Error> {
        match self.connect() {
            Ok(_) => Err(Error::AlreadyRunning(self.clone())),
            Err(Error::NotRunning(_)) if self.socket().exists() => Ok(fs::remove_file(self.socket())?),
            Err(Error::NotRunning(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Keeps two agents that start together from both taking one socket for dead.
fn take_turn() -> io::Result<fs::File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(FOLDER)?;
    let lock = fs::OpenOptions::new().create(true).append(true).mode(0o600).open(Path::new(FOLDER).join("lock"))?;
    lock.lock()?;
    Ok(lock)
}

/// A request, and the way back to its client.
pub type Call = (Request, oneshot::Sender<Reply>);

/// Holds an instance's socket until it is dropped.
pub struct Server {
    path: PathBuf,
    pub calls: mpsc::Receiver<Call>,
    pub caller: mpsc::Sender<Call>,
}

impl Server {
    pub fn bind(instance: &Instance) -> Result<Self, Error> {
        let (_turn, path) = (take_turn()?, instance.socket());
        instance.remove_dead_socket()?;
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        let (sender, calls) = mpsc::channel(16);
        let caller = sender.clone();
        tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => {
                        _ = tokio::spawn(tokio::time::timeout(PATIENCE, converse(stream, sender.clone())))
                    }
                    // Out of descriptors, for now.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(Self { path, calls, caller })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that stays is cleared by the next agent.
        _ = fs::remove_file(&self.path);
    }
}

async fn converse(mut stream: tokio::net::UnixStream, calls: mpsc::Sender<Call>) -> Option<()> {
    let client = stream.peer_cred().ok()?.uid();
    if client != 0 && client != nix::unistd::geteuid().as_raw() {
        return None;
    }
    let mut request = Vec::new();
    (&mut stream).take(MAX_REQUEST).read_to_end(&mut request).await.ok()?;
    let reply = match serde_json::from_slice(&request) {
        Ok(request) => {
            let (sender, reply) = oneshot::channel();
            calls.send((request, sender)).await.ok()?;
            reply.await.ok()?
        }
        Err(error) => Err(format!("the agent did not understand the request: {error}")),
    };
    stream.write_all(&serde_json::to_vec(&reply).ok()?).await.ok()
}
