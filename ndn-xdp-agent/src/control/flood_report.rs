//! What `status` says of Interest flooding. Scripts rely on these keys.

use std::cmp::Reverse;

use ndn_xdp_common::{pit::Account, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::{
        flooding,
        flooding::{FloodLimiter, FloodTables, Holder},
    },
    name::{Name, face_uri},
};
use serde::{Deserialize, Serialize};

use crate::{Engine, flood::pushback::Alerts, kernel};

const FACES_SHOWN: usize = 100;
/// Stands for the faces of an interface that are not established.
pub const NEWCOMERS: &str = "new addresses";

#[derive(Serialize, Deserialize)]
pub struct FloodReport {
    pub policy: String,
    pub observe_only: bool,
    pub pit_capacity: usize,
    pub pending: u64,
    pub pending_bytes: u64,
    /// The forwarder's own count, if its socket gives one.
    #[serde(default)]
    pub forwarder_pending: Option<u64>,
    /// Those with the most pending, and then the most Interests.
    pub faces: Vec<AccountReport>,
    pub limited: Vec<LimitReport>,
    pub alerts: Alerts,
}

#[derive(Serialize, Deserialize)]
pub struct AccountReport {
    pub interface: String,
    pub remote: String,
    pub established: bool,
    pub interests: u64,
    pub data: u64,
    pub nacks: u64,
    pub drops: u64,
    pub pending: u64,
    pub pending_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct LimitReport {
    pub interface: String,
    /// A face, or [`NEWCOMERS`].
    pub remote: String,
    pub reason: String,
    /// What the limit is narrowed to, if anything.
    pub prefixes: Vec<Name>,
}

fn remote(account: &Account) -> String {
    face_uri(&account.peer, Transport(account.key.transport.into()))
}

pub fn limited(engine: &Engine, is_wanted: impl Fn(&flooding::LimitedHolder) -> bool) -> Vec<LimitReport> {
    let limits = engine.flood_control.as_ref().map(|control| control.mailbox().limits.clone()).unwrap_or_default();
    let describe = |limit: flooding::LimitedHolder| LimitReport {
        interface: engine.interfaces.name_of(limit.ifindex),
        remote: limit.account.as_ref().map_or_else(|| NEWCOMERS.into(), remote),
        reason: limit.reason,
        prefixes: limit.prefixes,
    };
    limits.into_iter().filter(is_wanted).map(describe).collect()
}

pub fn flood_report(engine: &Engine) -> FloodReport {
    let policy = &engine.cache.policy;
    let now = kernel::now();
    let pending = FloodLimiter::pending(&engine.flood_tables, now);
    let pending = |holder: Holder| pending.get(&holder).copied().unwrap_or_default();
    let mut accounts = engine.flood_tables.accounts();
    accounts.sort_by_key(|(place, account)| Reverse((pending(Holder::Neighbour(*place)).0, account.interests)));
    let faces = accounts.iter().take(FACES_SHOWN).map(|(place, account)| AccountReport {
        interface: engine.interfaces.name_of(account.key.ifindex),
        remote: remote(account),
        established: account.is_established != 0,
        interests: account.interests,
        data: account.data,
        nacks: account.nacks,
        drops: account.drops,
        pending: pending(Holder::Neighbour(*place)).0,
        pending_bytes: pending(Holder::Neighbour(*place)).1,
    });
    FloodReport {
        policy: policy.flooding.policy.to_string(),
        observe_only: policy.observes_floods_only(),
        pit_capacity: policy.flooding.pit_capacity.0,
        pending: pending(Holder::All).0,
        pending_bytes: pending(Holder::All).1,
        forwarder_pending: engine.flood_control.as_ref().and_then(|control| control.mailbox().forwarders_count),
        faces: faces.collect(),
        limited: limited(engine, |_| true),
        alerts: engine.pushback.alerts,
    }
}
