//! The forwarder's Unix socket, on which we are an ordinary local application.

mod command;
mod connection;

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytesize::ByteSize;
use ndn_xdp_common::wire::tlv;
use tokio::sync::{mpsc, oneshot};

use self::{command::Signer, connection::Call};
use crate::{
    name::{Name, element, integer},
    policy::ForwarderSection,
    text::{self, FileError},
};

const USUAL_SOCKET: &str = "/run/nfd/nfd.sock";
const LIFETIME: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the forwarder at {0}: {1}")]
    Unreachable(String, String),
    #[error("the forwarder sent a Nack")]
    Nacked,
    #[error("the forwarder did not answer")]
    TimedOut,
    #[error("the forwarder refused the command ({0} {1})")]
    Refused(u64, String),
}

/// Where the forwarder listens, and who we are to it.
#[derive(Clone)]
pub struct Address {
    pub socket: PathBuf,
    signer: Arc<Signer>,
}

impl Address {
    pub fn of(section: &ForwarderSection) -> Result<Self, FileError> {
        let identity = section.certificate.as_deref().zip(section.key_file.as_deref());
        let socket = section.socket.clone().or_else(configured_socket).unwrap_or_else(|| USUAL_SOCKET.into());
        let signer = identity.map(|(certificate, key_file)| Signer::read(certificate, key_file)).transpose()?;
        Ok(Self { socket, signer: Arc::new(signer.unwrap_or_else(Signer::unknown)) })
    }
}

/// Where `nfdc` would look.
fn configured_socket() -> Option<PathBuf> {
    let in_file = || {
        let own = env::home_dir().map(|home| home.join(".ndn"));
        let mut folders = own.into_iter().chain(["/usr/local/etc/ndn".into(), "/etc/ndn".into()]);
        let text = folders.find_map(|folder| text::read(&folder.join("client.conf"), ByteSize::kib(64)).ok())?;
        text.lines().find_map(|line| {
            let (key, value) = line.split_once('=')?;
            (key.trim() == "transport").then(|| value.trim().to_owned())
        })
    };
    let uri = env::var("NDN_CLIENT_TRANSPORT").ok().or_else(in_file)?;
    uri.strip_prefix("unix://").filter(|path| !path.is_empty()).map(|path| Path::new(path).into())
}

/// It connects when it is first used, and again whenever the forwarder has restarted.
#[derive(Clone)]
pub struct Forwarder {
    calls: mpsc::Sender<Call>,
    signer: Arc<Signer>,
}

impl Forwarder {
    /// Needs a tokio runtime.
    pub fn new(Address { socket, signer }: Address) -> Self {
        let (calls, inbox) = mpsc::channel(256);
        tokio::spawn(connection::serve(socket, inbox));
        Self { calls, signer }
    }

    /// Gives the Data packet that answers an Interest for `name`.
    pub async fn fetch(&self, name: &Name, can_be_prefix: bool) -> Result<Vec<u8>, Error> {
        let selectors = if can_be_prefix { element(tlv::CAN_BE_PREFIX, &[]) } else { Vec::new() };
        self.express(name.as_bytes().to_vec(), &selectors, &[]).await
    }

    /// Erases what is under `prefix` from the forwarder's store, and counts it.
    pub async fn erase(&self, prefix: &Name) -> Result<u64, Error> {
        let (name, tail) = self.signer.sign(&command::erase(prefix));
        command::erased(&self.express(name, &element(tlv::MUST_BE_FRESH, &[]), &tail).await?)
    }

    async fn express(&self, name: Vec<u8>, selectors: &[u8], tail: &[u8]) -> Result<Vec<u8>, Error> {
        let nonce = element(tlv::NONCE, &rand::random::<[u8; 4]>());
        let lifetime = element(tlv::INTEREST_LIFETIME, &integer(LIFETIME.as_millis() as u64));
        let interest =
            element(tlv::INTEREST, &[&element(tlv::NAME, &name), selectors, &nonce, &lifetime, tail].concat());
        let (reply, answer) = oneshot::channel();
        let can_be_prefix = selectors.first() == Some(&(tlv::CAN_BE_PREFIX as u8));
        let exchange = async {
            self.calls.send(Call { name, can_be_prefix, interest, reply }).await.ok()?;
            answer.await.ok()
        };
        tokio::time::timeout(LIFETIME, exchange).await.ok().flatten().unwrap_or(Err(Error::TimedOut))
    }
}
