//! Why a frame was handled as it was. A step that cannot go on fails with a reason, and each reason has a counter.
//!
//! What then happens to the frame is another type: the `Verdict` of each program.

/// The section of `status` that shows a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// An Interest that we answered.
    Served,
    /// An Interest that we understood and left to the forwarder.
    Missed,
    /// Any other frame on its way to the forwarder.
    Passed,
    /// A frame that a defence kept from the forwarder.
    Dropped,
    /// A frame that the forwarder sent.
    Egress,
    /// Something that happened besides what became of a frame.
    Event,
}

macro_rules! reasons {
    ($($group:ident { $($(#[$doc:meta])* $name:ident = $label:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Reason { $($($(#[$doc])* $name,)*)* }

        impl Reason {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            /// The counter's name. Scripts rely on it.
            pub const fn label(self) -> &'static str {
                match self { $($(Self::$name => $label,)*)* }
            }

            #[inline(always)]
            pub const fn group(self) -> Group {
                match self { $($(Self::$name => Group::$group,)*)* }
            }
        }
    };
}

reasons! {
    Served {
        ServedByXdp = "xdp",
        ServedByTc = "tc",
    }
    Missed {
        NotStored = "not_stored",
        Stale = "stale",
        /// The Data is stored, but its signature has yet to be checked.
        Unverified = "unverified",
        /// Passed up so that the forwarder keeps the face, or renews its allowance.
        KeepAlive = "keep_alive",
        /// The forwarder has not lately been seen to answer this face.
        NoAllowance = "no_allowance",
        Unreachable = "unreachable",
        OverRate = "over_rate",
        /// The reply would join a long queue at a qdisc that shapes.
        Congested = "congested",
        /// Only TC could have answered, and frames that are handed to it do not arrive.
        NoHandover = "no_handover",
        /// The forwarder has not been seen to send this face so much.
        OverMtu = "over_mtu",
        /// The agent replaced the entry while we read it, or has yet to move it into the kernel's memory.
        Replaced = "replaced",
        NoBuffer = "no_buffer",
        TooManyAcks = "too_many_acks",
        /// The operator has switched serving off.
        SwitchedOff = "switched_off",
    }
    Passed {
        Data = "data",
        Nack = "nack",
        Idle = "idle",
        Fragment = "fragment",
        HopLimit = "hop_limit",
        Parameters = "parameters",
        NoNonce = "no_nonce",
        LongName = "long_name",
        /// A critical field that we do not know, or one that only the forwarder can act on.
        Unsupported = "unsupported",
        /// Truncated, out of order, or not in the shortest encoding.
        Malformed = "malformed",
        OtherAddress = "other_address",
        OtherVlan = "other_vlan",
        NotNdn = "not_ndn",
    }
    Dropped {
        OverShare = "over_share",
        OverLimit = "restrained",
        Probation = "probation",
        NewFace = "new_face",
        /// A push-back alert, which is for us and not for the forwarder.
        Alert = "alert",
        Forged = "forged",
        Blocked = "blocked",
    }
    Egress {
        Offered = "offered",
        OfferedFragment = "offered_fragment",
        Refused = "refused",
        Never = "never",
        NoCache = "no_cache",
        RingFull = "ring_full",
        NotCacheable = "not_cacheable",
        NotForwarder = "not_forwarder",
    }
    Event {
        HandedToTc = "handed_to_tc",
        Unsolicited = "unsolicited",
        IcmpError = "icmp_error",
        Tagged = "tagged",
        TagDidNotFit = "tag_did_not_fit",
        AcksRelayed = "acks_relayed",
        Nacked = "nacked",
        Hinted = "hinted",
        /// A Nack or a timeout has stopped the hints to a monitor.
        Suspended = "suspended",
        /// What `observe_only` let through.
        WouldDrop = "would_drop",
        /// A drop that was made without a look at the name. It is also counted by its reason.
        Unread = "unread",
        SampleLost = "sample_lost",
        DumpLost = "dump_lost",
        /// The kernel had no memory to restore an Interest that we could not answer.
        Lost = "lost",
    }
}

/// Fails with `otherwise` unless the condition holds.
#[inline(always)]
pub fn require(condition: bool, otherwise: Reason) -> Result<(), Reason> {
    if condition {
        Ok(())
    } else {
        core::hint::cold_path();
        Err(otherwise)
    }
}
