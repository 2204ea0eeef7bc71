//! Sending Poseidon's alerts to neighbours, and hearing theirs.

use std::{
    os::fd::AsRawFd,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use bytesize::ByteSize;
use ndn_xdp_common::{
    pit::Account,
    reply::Outgoing,
    wire::{
        Bytes, BytesMut, Frame, Writer,
        checksum::Sum,
        envelope::{ETHERTYPE_VLAN, Endpoint, FlowKey, IpFields, IpMarks, Transport, VlanTag},
    },
};
use ndn_xdp_core::{
    defence::flooding::alert::{Inbox, Key, Rejection},
    name::face_uri,
    policy::{FloodingKind, Policy},
    text::FileError,
};
use ndn_xdp_files as files;
use nix::sys::{socket, socket::MsgFlags};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::interfaces::Interfaces;

const MIN_KEY: usize = 16;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Alerts {
    pub sent: u64,
    pub accepted: u64,
    pub forged: u64,
    pub replayed: u64,
}

/// The key that a policy names, if it pushes back.
pub fn key_of(policy: &Policy) -> Result<Option<Key>, FileError> {
    let read = |path: &Path| {
        let text = files::read(path, ByteSize::kib(4))?;
        let short = || {
            FileError::new(
                path,
                None,
                format!("a key needs at least {MIN_KEY} characters; `openssl rand -hex 32` makes one"),
            )
        };
        Some(Key(text.trim().into())).filter(|key| key.0.len() >= MIN_KEY).ok_or_else(short)
    };
    policy
        .flooding
        .poseidon
        .key_file
        .as_deref()
        .filter(|_| policy.flooding.policy == FloodingKind::Poseidon)
        .map(read)
        .transpose()
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub struct Pushback {
    /// Without a key, no alert is sent or believed.
    sender: Option<(Key, Socket)>,
    inbox: Inbox,
    pub alerts: Alerts,
}

impl Pushback {
    pub fn new() -> Self {
        Self { sender: None, inbox: Inbox::new(wall_clock()), alerts: Alerts::default() }
    }

    pub fn prepare(key: Option<Key>) -> Result<Option<(Key, Socket)>> {
        let Some(key) = key else { return Ok(None) };
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)
            .context("cannot send push-back alerts without CAP_NET_RAW")?;
        Ok(Some((key, socket)))
    }

    pub fn set_sender(&mut self, sender: Option<(Key, Socket)>) {
        self.sender = sender;
    }

    /// True if the frame is a genuine, new alert for us.
    pub fn accepts(&mut self, frame: &[u8]) -> bool {
        let verdict =
            self.sender.as_ref().zip(Frame::parse(frame).ok()).map_or(Err(Rejection::Forged), |((key, _), parsed)| {
                let flow = parsed.envelope.flow;
                let payload = parsed.lp.payload;
                self.inbox.check(
                    key,
                    &frame[payload.at..payload.seen],
                    &face_uri(&flow.to, flow.transport),
                    wall_clock(),
                )
            });
        *match verdict {
            Ok(()) => &mut self.alerts.accepted,
            Err(Rejection::Forged) => &mut self.alerts.forged,
            Err(Rejection::Replayed) => &mut self.alerts.replayed,
        } += 1;
        verdict.is_ok()
    }

    /// An alert that cannot be sent is as one that is lost: another follows.
    pub fn send(&mut self, accounts: &[Account], interfaces: &Interfaces) {
        let Some((key, socket)) = &self.sender else { return };
        // A group is many neighbours, and a UDP peer that the forwarder has never sent to may be a forged address.
        let is_one_peer = |it: &&Account| {
            !it.peer.mac.is_group() && (!Transport(it.key.transport.into()).is_udp() || it.is_known != 0)
        };
        for account in accounts.iter().filter(is_one_peer) {
            let Some(address) = interfaces.link_address(account.key.ifindex) else { continue };
            let frame = frame_to(account, key);
            self.alerts.sent +=
                u64::from(socket::sendto(socket.as_raw_fd(), &frame, &address, MsgFlags::empty()).is_ok());
        }
    }
}

fn frame_to(account: &Account, key: &Key) -> Vec<u8> {
    let (transport, to, from): (Transport, Endpoint, Endpoint) =
        (Transport(account.key.transport.into()), account.peer, account.local);
    let tag = if account.vlan == 0 { VlanTag::NONE } else { VlanTag::new(ETHERTYPE_VLAN, account.vlan as u16) };
    let flow = FlowKey { from, to, transport, tag };
    let alert = key.sign(&face_uri(&to, transport), wall_clock());
    let mut frame = Buffer(vec![0; 128 + alert.len()]);
    let mut outgoing = Outgoing::zeroed();
    outgoing.begin(&mut frame, &flow, alert.len(), &IpFields::whole(IpMarks::PLAIN, rand::random()));
    let mut writer = Writer { bytes: &mut frame, at: outgoing.headers };
    alert.iter().for_each(|&byte| writer.put(byte.into(), 1));
    outgoing.headers = writer.at;
    if transport.is_udp() {
        outgoing.seal_udp(&mut frame, &flow, Sum::default());
    }
    frame.0.truncate(outgoing.padded_len(&flow));
    frame.0
}

struct Buffer(Vec<u8>);

impl Bytes for Buffer {
    fn word(&self, at: usize) -> u64 {
        self.0.word(at)
    }
}

impl BytesMut for Buffer {
    fn set_word(&mut self, at: usize, word: u64) {
        self.0.iter_mut().skip(at).zip(word.to_le_bytes()).for_each(|(to, byte)| *to = byte);
    }
}
