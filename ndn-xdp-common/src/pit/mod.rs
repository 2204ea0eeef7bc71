//! Counting what each neighbour has pending at the forwarder, and deciding whether it may add to that.
//!
//! The programs count Interests in and answers out. Nothing here notices an Interest expire: the
//! agent finds those in the table of pending Interests, and takes them off the counts.
//!
//! A *neighbour* is a MAC, an IP address or a group, and has an account. A *holder* is what a share of the PIT is given to:
//! an established neighbour, or all the newcomers of an interface together.

mod account;
mod claim;
mod entry;
mod head;
mod limits;
mod ration;
mod sender;
mod shedding;
mod tables;

pub use self::{
    account::{Account, AccountSet},
    claim::Claim,
    entry::{PitEntry, PitEntrySet},
    head::Head,
    limits::{Class, FloodSettings, Holding, Limit, Meters, Newcomers},
    ration::{Bucket, FacePrice},
    sender::{Peer, SenderSet},
    shedding::Shedding,
    tables::{PitLookup, PitTables, Table},
};

/// How the name of a push-back alert starts: /localhop/pushback.
pub const ALERT_PREFIX: &[u8; 20] = b"\x08\x08localhop\x08\x08pushback";
