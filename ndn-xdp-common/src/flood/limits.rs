//! The limits on what a face may have pending.

use bytemuck::{Pod, Zeroable};

use super::{Account, Head};
use crate::{Outcome, layout::Time, wire::require};

/// The policy's part. Fields that hold a yes or no are 1 or 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub is_on: u64,
    /// Whether shares and probation apply. If not, only restraints do.
    pub has_shares: u64,
    pub observes_only: u64,
    pub nacks: u64,
    pub has_exempt_prefixes: u64,
    pub capacity: u64,
    /// New addresses that an interface takes at once, and the time in which one more is earned.
    pub new_faces: u64,
    pub new_face_ns: u64,
    /// One less than the number of sets of pending Interests, which is a power of two.
    pub set_mask: u64,
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Bucket(u64);

impl Bucket {
    #[inline(always)]
    pub fn take(&mut self, now: Time, interval_ns: u64, burst: u64) -> bool {
        // A debt from an earlier, stricter policy is cut to what this one could have run up.
        self.0 = self.0.min(now.0 + burst * interval_ns);
        let full = self.0.max(now.0) + interval_ns;
        let has_token = full - now.0 <= burst * interval_ns;
        if has_token {
            self.0 = full;
        }
        has_token
    }
}

/// The pending Interests of a face, of an interface's new faces, or of all.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Holding {
    pub admitted: u64,
    pub answered: u64,
    /// The agent alone writes these two. The first also makes up for any count that a race has lost.
    pub written_off: u64,
    /// Its place among the restraints, or zero.
    pub restraint: u64,
}

impl Holding {
    #[inline(always)]
    pub fn pending(&self) -> u64 {
        (self.admitted.wrapping_sub(self.answered).wrapping_sub(self.written_off) as i64).max(0) as u64
    }
}

/// What the faces of an interface share until they are established.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Probation {
    pub holding: Holding,
    pub ifindex: u64,
    pub drops: u64,
    pub refused_addresses: u64,
    /// A quarter of the new addresses may be unanswered. Each first answer makes room for another
    /// while the rest lasts, so a busy forwarder slows the opening of faces.
    pub(crate) unanswered: Bucket,
    pub(crate) refunds: Bucket,
}

impl Probation {
    #[inline(always)]
    pub fn refund(&mut self, now: Time, settings: &Settings) {
        if self.refunds.take(now, 2 * settings.new_face_ns, settings.new_faces - settings.new_faces / 4) {
            self.unanswered.0 = self.unanswered.0.saturating_sub(2 * settings.new_face_ns);
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Meters {
    /// When every limit lapses, unless the agent renews them.
    pub until: Time,
    pub total: Holding,
    pub links: [Probation; Meters::LINKS],
}

impl Meters {
    pub const LINKS: usize = 256;

    #[inline(always)]
    pub fn link_of(account: &Account) -> usize {
        account.key.ifindex as usize % Self::LINKS
    }

    /// Takes a token for an address that is new on an interface.
    #[inline(always)]
    pub fn admits_address(&mut self, ifindex: u32, now: Time, settings: &Settings) -> bool {
        let link = &mut self.links[ifindex as usize % Self::LINKS];
        let has_token = link.unanswered.take(now, 2 * settings.new_face_ns, settings.new_faces / 4);
        link.ifindex = ifindex.into();
        link.refused_addresses += u64::from(!has_token);
        has_token || now >= self.until
    }

    #[inline(always)]
    pub fn count_drop(&mut self, account: &mut Account) {
        account.drops += 1;
        self.links[Self::link_of(account)].drops += u64::from(account.is_established == 0);
    }

    /// Whether a face may add an Interest whose name starts with `head`.
    #[inline(always)]
    pub fn check<'a>(
        &self,
        account: &Account,
        restraint_at: impl Fn(u64) -> Option<&'a Restraint>,
        head: &Head,
        settings: &Settings,
        now: Time,
    ) -> Result<(), Outcome> {
        if now >= self.until {
            return Ok(());
        }
        let restraint = |holding: &Holding| if holding.restraint == 0 { None } else { restraint_at(holding.restraint) };
        self.check_holding(&account.holding, restraint(&account.holding), head, settings)?;
        if account.is_established != 0 || settings.has_shares == 0 {
            return Ok(());
        }
        let shared = &self.links[Self::link_of(account)].holding;
        self.check_holding(shared, restraint(shared), head, settings).map_err(|_| Outcome::Probation)
    }

    #[inline(always)]
    fn check_holding(
        &self,
        holding: &Holding,
        restraint: Option<&Restraint>,
        head: &Head,
        settings: &Settings,
    ) -> Result<(), Outcome> {
        let (pending, total) = (holding.pending(), self.total.pending());
        if let Some(restraint) = restraint {
            let rule = restraint
                .rules
                .iter()
                .take_while(|rule| rule.prefix.len != 0)
                .find(|rule| head.starts_with(&rule.prefix));
            let (limit, is_favoured) = rule.map_or((restraint.limit, 0), |rule| (rule.limit, rule.is_favoured));
            require(pending < limit, Outcome::Restrained)?;
            // A flood that still fills the face's share must not shut out what is known to be answered.
            if is_favoured != 0 && 8 * total < 7 * settings.capacity {
                return Ok(());
            }
        }
        // Half of what is free: a third at most, and always less than is left for the others.
        require(settings.has_shares == 0 || 2 * pending + total < settings.capacity, Outcome::OverShare)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    /// Empty past the last rule.
    pub prefix: Head,
    pub limit: u64,
    pub is_favoured: u64,
}

/// A tighter limit that the agent has set. The first rule that matches replaces `limit`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Restraint {
    pub limit: u64,
    pub rules: [Rule; Restraint::RULES],
}

impl Restraint {
    pub const RULES: usize = 8;
    pub const COUNT: u32 = 1024;
}
