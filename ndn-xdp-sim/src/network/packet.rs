//! What travels between simulated routers.

use std::{rc::Rc, time::Duration};

use ndn_xdp_common::{face::FaceKey, hash::NameHash};

use crate::workload::UserRequest;

/// Whom a router owes Data, and how far away they are.
pub(super) struct Asker {
    /// None for a user.
    pub(super) router: Option<usize>,
    pub(super) delay: Duration,
    pub(super) has_passed_a_store: bool,
    /// How often a user has been given a forgery for this.
    pub(super) retries: u8,
    pub(super) demand: Rc<UserRequest>,
}

/// A Data packet.
pub(super) struct Reply {
    pub(super) demand: Rc<UserRequest>,
    pub(super) is_from_store: bool,
    /// Zero if it is genuine. Each forgery differs from every other.
    pub(super) forgery: u64,
}

/// A router's users share this interface, and each neighbour has one of its own.
pub(super) const USERS: u32 = 1;

pub(super) fn router_key(router: usize) -> FaceKey {
    FaceKey { ifindex: USERS + 1 + router as u32, vlan: 0, transport: 0, peer: router as u64 }
}

impl Asker {
    pub(super) fn key(&self) -> FaceKey {
        self.router.map_or(FaceKey { ifindex: USERS, vlan: 0, transport: 0, peer: self.demand.face.0 }, router_key)
    }
}

pub(super) enum Packet {
    Interest(Asker),
    Data(Reply),
    Alert,
    /// Timers, which travel nowhere.
    Expiry(NameHash),
    Tick,
    Checked(Option<Box<Job>>),
}

/// One check of a signature.
pub(super) struct Job {
    pub(super) name: NameHash,
    pub(super) forgery: u64,
    /// The Data, if it is not stored yet.
    pub(super) held: Option<Reply>,
}
