//! What a part of the agent wants done outside itself. The engine carries it out.

use ndn_xdp_common::time::Time;
use ndn_xdp_core::name::Name;

#[derive(Debug, PartialEq)]
pub enum Decision {
    /// Have the programs tag a name's hash, or drop a packet's fingerprint. A time in the past ends that.
    ListPoison {
        key: u64,
        until: Time,
    },
    /// The name has the packet's digest, so nothing else is erased.
    EraseFromForwarder(Name),
    FetchCertificate {
        locator: Name,
        erase_first: Option<Name>,
    },
    /// They were answered by a container that has turned out not to be the forwarder.
    ForgetFacesBehindNat,
}
