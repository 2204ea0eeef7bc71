//! What is counted for each face.

use bytemuck::{Pod, Zeroable};

use super::{Bucket, Holding};
use crate::{
    face::FaceKey,
    hash::{Secret, scramble},
    layout::Time,
    wire::envelope::Endpoint,
};

/// A face is established by this many answers, over at least this long.
const ESTABLISHMENT: (u64, u64) = (10, 2_000_000_000);
/// An established face keeps its place until it has been silent as long as NFD waits to close one.
const IDLE_NS: u64 = 600_000_000_000;

/// Unlike a [`FaceKey`] in general, an account's has no VLAN, because XDP may not see it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Account {
    /// All zero in an empty place.
    pub key: FaceKey,
    /// Sets its pending Interests apart from other faces' for the same names.
    pub(crate) salt: u64,
    pub holding: Holding,
    pub is_established: u64,
    pub last_active: Time,
    /// Frames that were charged as Interests, dropped or not, and those that were dropped.
    pub interests: u64,
    pub drops: u64,
    /// What the forwarder sent to the face.
    pub data: u64,
    pub nacks: u64,
    /// Whether the forwarder has sent it anything at all.
    pub is_known: u64,
    pub opened: Time,
    pub(crate) answers: u64,
    pub(crate) first_answer: Time,
    /// Whether it took a token from its interface, which a first answer gives back.
    pub owes_token: u64,
    /// The height of the stack of pending Interests whose names we did not read.
    pub nameless: u64,
    /// Until when Data may answer one of its Interests by a prefix.
    pub prefixes_until: Time,
    /// The first Sequence of its latest fragmented packet that was let in.
    pub sequence: u64,
    /// Paces the Nacks and Acks that we send in place of the forwarder.
    pub replies: Bucket,
    pub vlan: u64,
    pub peer: Endpoint,
    pub local: Endpoint,
}

impl Account {
    #[inline(always)]
    pub fn count_answer(&mut self, now: Time) {
        if self.answers == 0 {
            self.first_answer = now;
        }
        self.answers += 1;
        self.consider_establishing(0, now);
    }

    /// Our own `hits` are answers too.
    #[inline(always)]
    pub fn consider_establishing(&mut self, hits: u64, last_answer: Time) {
        let span = last_answer.0.saturating_sub(self.first_answer.0);
        if self.answers != 0 && self.answers + hits >= ESTABLISHMENT.0 && span >= ESTABLISHMENT.1 {
            self.is_established = 1;
        }
    }

    /// The lower it is, the sooner the account gives up its place. The highest never does.
    #[inline(always)]
    fn tenure(&self, now: Time) -> u64 {
        if self.is_established != 0 && now.0.saturating_sub(self.last_active.0) < IDLE_NS {
            u64::MAX
        } else {
            self.last_active.0
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct AccountSet(pub [Account; AccountSet::WAYS]);

impl AccountSet {
    pub const WAYS: usize = 8;
    pub const COUNT: u32 = 1 << 10;

    #[inline(always)]
    pub fn place(key: &FaceKey, secret: &Secret) -> u32 {
        key.hash(secret) as u32 % Self::COUNT
    }

    #[inline(always)]
    pub fn find(&self, key: &FaceKey) -> Option<usize> {
        self.0.iter().position(|account| account.key.is_same(key))
    }

    /// The way that a new face may have, unless all are established.
    #[inline(always)]
    pub fn vacancy(&self, now: Time) -> Option<usize> {
        let (mut best, mut lowest) = (0, u64::MAX);
        for (way, account) in self.0.iter().enumerate() {
            if account.tenure(now) < lowest {
                (best, lowest) = (way, account.tenure(now));
            }
        }
        (lowest != u64::MAX).then_some(best)
    }

    #[inline(always)]
    pub fn open(&mut self, way: usize, key: FaceKey, now: Time) -> &mut Account {
        let account = &mut self.0[way % Self::WAYS];
        *account = Account::zeroed();
        (account.key, account.opened, account.last_active) = (key, now, now);
        account.salt = scramble(key.peer.wrapping_add(u64::from(key.ifindex) << 48));
        account
    }
}
