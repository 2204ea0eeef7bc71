//! The control socket: its requests, its client, and who may hold it. A connection has one JSON request and one JSON
//! reply, but for a dump, whose reply is followed by lines.

use std::{
    fmt, fs, io,
    io::{BufRead, BufReader, Write},
    net::Shutdown,
    os::unix::{
        fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use ndn_xdp_core::{name::Name, policy::Policy};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::dump_filter::DumpFilter;
use crate::{kernel::Pins, steering::SteeringCommand};

const FOLDER: &str = "/run/ndn-xdp";
/// How long a report may take, and a change. Growing the largest store takes minutes.
pub(super) const FOR_REPORT: Duration = Duration::from_mins(1);
const FOR_CHANGE: Duration = Duration::from_mins(15);
/// Every release starts its refusal of an unknown request with this.
pub(super) const NOT_UNDERSTOOD: &str = "the agent did not understand the request";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    PolicyShow,
    PolicyLoad(Box<Policy>),
    /// Why `policy load` could not read its file.
    PolicyUnreadable(String),
    /// The whole listing at once, which only an agent of an earlier release gives.
    List(Name),
    ListPage {
        prefix: Name,
        after: Option<String>,
    },
    Erase(Name),
    /// In the forwarder's store, and then in ours.
    EraseEverywhere(Name),
    Explain(Name),
    /// The entries that have lately had hits.
    Hot,
    Usage {
        prefix: Name,
        depth: usize,
    },
    Resize(usize),
    Faces,
    /// The URI of a face that the forwarder has this number for.
    FaceWithId(u64),
    Steer(SteeringCommand),
    Dump(DumpFilter),
    Detach,
}

impl Request {
    /// A change is carried out even if its client leaves.
    pub(super) fn is_change(&self) -> bool {
        matches!(
            self,
            Self::PolicyLoad(_)
                | Self::PolicyUnreadable(_)
                | Self::Erase(_)
                | Self::EraseEverywhere(_)
                | Self::Resize(_)
                | Self::Steer(_)
                | Self::Detach
        )
    }
}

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
    #[error("the running agent is of another release, and does not know this command ({0}); restart it")]
    NotUnderstood(String),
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

    pub(crate) fn steering_file(&self) -> PathBuf {
        Path::new(FOLDER).join(format!("{}.steering", self.0))
    }

    pub(crate) fn forget_steering(&self) {
        // There is usually none, and one that stays is not read unless programs are attached.
        _ = fs::remove_file(self.steering_file());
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
        Ok(self.ask_and_listen(request)?.0)
    }

    /// Also gives the connection, for what follows the reply.
    pub fn ask_and_listen<T: DeserializeOwned>(&self, request: &Request) -> Result<(T, BufReader<UnixStream>), Error> {
        let mut stream = self.connect()?;
        stream.set_read_timeout(Some(if request.is_change() { FOR_CHANGE } else { FOR_REPORT }))?;
        stream.write_all(&serde_json::to_vec(request).map_err(io::Error::from)?)?;
        stream.shutdown(Shutdown::Write)?;
        let mut stream = BufReader::with_capacity(64 << 10, stream);
        let mut reply = Vec::new();
        match stream.read_until(b'\n', &mut reply) {
            Err(error) if error.kind() != io::ErrorKind::ConnectionReset => return Err(error.into()),
            _ if reply.is_empty() => return Err(Error::NotRunning(self.clone())),
            _ => stream.get_ref().set_read_timeout(None)?,
        }
        match serde_json::from_slice::<Result<T, String>>(&reply).map_err(io::Error::from)? {
            Ok(reply) => Ok((reply, stream)),
            Err(why) => Err(match why.strip_prefix(NOT_UNDERSTOOD) {
                Some(detail) => {
                    Error::NotUnderstood(detail.split(',').next().unwrap_or_default().replacen(": ", "", 1))
                }
                None => Error::Refused(why),
            }),
        }
    }

    pub fn prepare_pins(&self) -> anyhow::Result<Pins> {
        let _turn = take_turn().map_err(Error::from)?;
        let pins = self.pins();
        Ok(pins.prepare().map(|()| pins)?)
    }

    /// Removes what a stopped agent left. True if it was still attached.
    pub fn clean_up(&self) -> anyhow::Result<bool> {
        let _turn = take_turn().map_err(Error::from)?;
        self.remove_dead_socket()?;
        self.forget_steering();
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

/// Holds an instance's socket until it is dropped.
pub struct SocketGuard(PathBuf);

impl SocketGuard {
    pub fn take(instance: &Instance) -> Result<(Self, UnixListener), Error> {
        let _turn = take_turn()?;
        let path = instance.socket();
        instance.remove_dead_socket()?;
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        Ok((Self(path), listener))
    }
}

impl Drop for SocketGuard {
    fn drop(&mut self) {
        // A socket that stays is cleared by the next agent.
        _ = fs::remove_file(&self.0);
    }
}
