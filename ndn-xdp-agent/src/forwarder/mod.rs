//! The forwarder's Unix socket, on which we are an ordinary local application.

pub mod client;
pub mod command;
mod connection;
pub mod datasets;
mod error;
pub mod face_events;

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytesize::ByteSize;
use ndn_xdp_common::wire::{lp, tlv};
use ndn_xdp_core::{
    name::{Name, element, integer},
    policy::ForwarderSection,
    text::FileError,
};
use ndn_xdp_files as files;
use tokio::sync::{mpsc, oneshot};

use self::{
    command::Signer,
    connection::{Call, Outgoing},
};
pub use self::{connection::Incoming, error::Error};

const USUAL_SOCKET: &str = "/run/nfd/nfd.sock";
const LIFETIME: Duration = Duration::from_secs(1);

/// Where the forwarder listens, and who we are to it.
#[derive(Clone)]
pub struct Address {
    pub socket: PathBuf,
    /// Whether the policy names the socket.
    pub is_named: bool,
    signer: Arc<Signer>,
    has_own_key: bool,
}

impl Address {
    pub fn is_same(&self, other: &Self) -> bool {
        self.socket == other.socket
            && self.is_named == other.is_named
            && (self.signer.key == other.signer.key || !self.has_own_key && !other.has_own_key)
    }

    pub fn of(section: &ForwarderSection) -> Result<Self, FileError> {
        let identity = section.certificate.as_deref().zip(section.key_file.as_deref());
        let socket = section.socket.clone().or_else(configured_socket).unwrap_or_else(|| USUAL_SOCKET.into());
        let signer = identity.map(|(certificate, key_file)| Signer::read(certificate, key_file)).transpose()?;
        Ok(Self {
            socket,
            is_named: section.socket.is_some(),
            has_own_key: signer.is_some(),
            signer: Arc::new(signer.unwrap_or_else(Signer::unknown)),
        })
    }
}

/// Where `nfdc` would look.
fn configured_socket() -> Option<PathBuf> {
    let in_file = || {
        let own = env::home_dir().map(|home| home.join(".ndn"));
        let mut folders = own.into_iter().chain(["/usr/local/etc/ndn".into(), "/etc/ndn".into()]);
        let text = folders.find_map(|folder| files::read(&folder.join("client.conf"), ByteSize::kib(64)).ok())?;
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
    calls: mpsc::Sender<Outgoing>,
    signer: Arc<Signer>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selector {
    None,
    CanBePrefix,
    MustBeFresh,
    /// Both.
    Latest,
}

/// A Nack of `interest`.
pub fn no_route(interest: &[u8]) -> Vec<u8> {
    const REASON: u64 = 801;
    const NO_ROUTE: u8 = 150;
    element(
        lp::LP_PACKET,
        &[element(lp::NACK, &element(REASON, &[NO_ROUTE])), element(lp::FRAGMENT, interest)].concat(),
    )
}

impl Forwarder {
    /// Needs a tokio runtime.
    pub fn new(Address { socket, signer, .. }: Address) -> (Self, mpsc::Receiver<Incoming>) {
        let ((calls, inbox), (sender, incoming)) = (mpsc::channel(1024), mpsc::channel(1024));
        tokio::spawn(connection::serve(socket, inbox, sender));
        (Self { calls, signer }, incoming)
    }

    /// Gives the Data packet that answers an Interest for `name`.
    pub async fn fetch(&self, name: &Name, selector: Selector) -> Result<Vec<u8>, Error> {
        self.express(name.as_bytes().to_vec(), selector, LIFETIME, &[]).await
    }

    /// Erases what is under `prefix` from the forwarder's store, and counts it. NFD stops at 256 packets.
    pub async fn erase(&self, prefix: &Name) -> Result<u64, Error> {
        self.command(&command::erase(prefix)).await
    }

    pub async fn register(&self, prefix: &Name) -> Result<(), Error> {
        self.command(&command::register(prefix)).await.map(drop)
    }

    /// Answers an Interest, unless the forwarder is too far behind.
    pub fn send(&self, packet: Vec<u8>) {
        _ = self.calls.try_send(Outgoing::Reply(packet));
    }

    async fn command(&self, name: &[u8]) -> Result<u64, Error> {
        let (name, tail) = self.signer.sign(name);
        command::outcome(&self.express(name, Selector::MustBeFresh, LIFETIME, &tail).await?)
    }

    async fn express(
        &self,
        name: Vec<u8>,
        selector: Selector,
        patience: Duration,
        tail: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let selectors: &[u8] = match selector {
            Selector::None => &[],
            Selector::CanBePrefix => &[tlv::CAN_BE_PREFIX as u8, 0],
            Selector::MustBeFresh => &[tlv::MUST_BE_FRESH as u8, 0],
            Selector::Latest => &[tlv::CAN_BE_PREFIX as u8, 0, tlv::MUST_BE_FRESH as u8, 0],
        };
        let nonce = element(tlv::NONCE, &rand::random::<[u8; 4]>());
        let lifetime = element(tlv::INTEREST_LIFETIME, &integer(patience.as_millis() as u64));
        let interest =
            element(tlv::INTEREST, &[&element(tlv::NAME, &name), selectors, &nonce, &lifetime, tail].concat());
        let (reply, answer) = oneshot::channel();
        let can_be_prefix = matches!(selector, Selector::CanBePrefix | Selector::Latest);
        let exchange = async {
            self.calls.send(Outgoing::Call(Call { name, can_be_prefix, interest, reply })).await.ok()?;
            answer.await.ok()
        };
        tokio::time::timeout(patience, exchange).await.ok().flatten().unwrap_or(Err(Error::TimedOut))
    }
}
