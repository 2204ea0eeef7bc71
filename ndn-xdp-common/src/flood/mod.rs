//! Counting what each neighbour has pending at the forwarder, and deciding whether it may add to that.
//!
//! The programs count Interests in and answers out. Nothing here notices an Interest expire: the
//! agent finds those in the table of pending Interests, and writes them off.

mod account;
mod charge;
mod limits;
mod pending;
mod ration;
mod sender;

pub use account::{Account, AccountSet};
pub use charge::{Charge, Table, Tables};
pub use limits::{Class, Holding, Meters, Newcomers, Restraint, Settings};
pub use pending::{Claim, Entry, EntrySet, Head};
pub use ration::{Bucket, FacePrice};
pub use sender::{Peer, SenderSet};

/// How the name of a push-back alert starts: /localhop/pushback.
pub const ALERT_PREFIX: &[u8; 20] = b"\x08\x08localhop\x08\x08pushback";
