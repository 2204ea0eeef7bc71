//! Sending Poseidon's alerts to neighbours, and hearing theirs.

use std::{
    collections::HashMap,
    os::fd::AsRawFd,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use bytesize::ByteSize;
use ndn_xdp_common::{
    decide::reply::Outgoing,
    flood::Account,
    wire::{
        Bytes, BytesMut, Frame, Writer,
        checksum::Sum,
        envelope::{Carrier, ETHERTYPE_VLAN, Endpoint, IpFields, IpMarks, Route, Tag},
    },
};
use nix::sys::socket::{self, LinkAddr, MsgFlags};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::{
    defence::flooding::alert::{Inbox, Key, Rejection},
    name::face_uri,
    policy::{FloodingKind, Policy},
    text::{self, FileError},
};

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
        let text = text::read(path, ByteSize::kib(4))?;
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
                let (route, payload) = (parsed.envelope.route, parsed.lp.payload);
                self.inbox.check(
                    key,
                    &frame[payload.at..payload.seen],
                    &face_uri(&route.to, route.carrier),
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
    pub fn send(&mut self, accounts: &[Account]) {
        let Some((key, socket)) = self.sender.as_ref().filter(|_| !accounts.is_empty()) else { return };
        let interfaces =
            nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|entry| entry.address?.as_link_addr().copied());
        let links: HashMap<usize, LinkAddr> = interfaces.map(|link| (link.ifindex(), link)).collect();
        // A group is many neighbours, and a UDP peer that the forwarder has never sent to may be a forged address.
        let is_one_peer =
            |it: &&Account| !it.peer.mac.is_group() && (!Carrier(it.key.carrier.into()).is_udp() || it.is_known != 0);
        for account in accounts.iter().filter(is_one_peer) {
            let Some(link) = links.get(&(account.key.ifindex as usize)) else { continue };
            let frame = frame_to(account, key);
            self.alerts.sent += u64::from(socket::sendto(socket.as_raw_fd(), &frame, link, MsgFlags::empty()).is_ok());
        }
    }
}

fn frame_to(account: &Account, key: &Key) -> Vec<u8> {
    let (carrier, to, from): (Carrier, Endpoint, Endpoint) =
        (Carrier(account.key.carrier.into()), account.peer, account.local);
    let tag = if account.vlan == 0 { Tag::NONE } else { Tag::new(ETHERTYPE_VLAN, account.vlan as u16) };
    let (route, alert) = (Route { from, to, carrier, tag }, key.sign(&face_uri(&to, carrier), wall_clock()));
    let (mut frame, mut outgoing) = (Buffer(vec![0; 128 + alert.len()]), Outgoing::zeroed());
    outgoing.begin(&mut frame, &route, alert.len(), &IpFields::whole(IpMarks::PLAIN, rand::random()));
    let mut writer = Writer { bytes: &mut frame, at: outgoing.headers };
    alert.iter().for_each(|&byte| writer.put(byte.into(), 1));
    outgoing.headers = writer.at;
    if carrier.is_udp() {
        outgoing.seal_udp(&mut frame, &route, Sum::default());
    }
    frame.0.truncate(outgoing.padded_len(&route));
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
