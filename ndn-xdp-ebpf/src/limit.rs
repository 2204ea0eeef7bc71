//! Charging each frame on its way to the forwarder to its face, and refusing the excess.

use ndn_xdp_common::{
    Group, Outcome,
    decide::reply::MAX_RIDING_ACKS,
    face::Direction,
    flood::{Account, Meters},
    layout::{FaceRoles, Scratch},
    wire::{
        Span, forget,
        lp::{ACK_SIZE, HAS_TX_SEQUENCE},
        require, tlv,
    },
};

use crate::{
    accounts, admit, faces,
    maps::{RESTRAINTS, config, count, entry_set, is_exempt_prefix, meters, value},
    memory::Masked,
    roles,
};

/// A refused face gets at most 10,000 Nacks or Acks a second, and this many at once.
const REPLIES: (u64, u64) = (100_000, 1000);
/// ndnd's PIT tokens have this length, and it would take a Nack for an Interest.
const NDND_TOKEN: usize = 6;

/// The largest Interest that is returned in a Nack.
pub const MAX_NACKED: usize = 1024;

pub const WHOLE_INTEREST: u64 = u64::MAX;

/// The scratch memory's `parse` for a frame whose handling has ended in `outcome`.
#[inline(always)]
pub fn parse_of(outcome: Outcome) -> u64 {
    if outcome.group() == Group::Missed { WHOLE_INTEREST } else { outcome as u64 }
}

stage! {
    /// Fails with the reason to refuse the frame. `now` and `parse` must be filled. A refusal that calls for a
    /// reply is counted only if `can_reply`; otherwise it fails with `HandedToTc`.
    pub fn charge(scratch, can_reply: u32) {
        let account = match accounts::of(scratch, Direction::In) {
            Ok(account) => account,
            Err(Outcome::NewFace) => return refuse(scratch, Outcome::NewFace),
            Err(_) => return Ok(()),
        };
        account.last_active = scratch.now;
        let (window, packet) = (Masked::of(&scratch.window), &scratch.frame.packet);
        if scratch.parse == WHOLE_INTEREST && packet.name_before_digest(window).is_none() {
            scratch.claim.name(scratch.name, (packet.flags, packet.lifetime_ms, scratch.len), account, scratch.now);
        } else if guess_claim(scratch).is_err() {
            return Ok(());
        }
        forget(scratch);
        if is_exempt(scratch) {
            account.interests += 1;
            return Ok(());
        }
        let (Some(set), Some(meters)) = (entry_set(scratch.claim.key), meters()) else { return Ok(()) };
        if set.renew(&scratch.claim, scratch.now) {
            account.interests += 1;
            return Ok(());
        }
        scratch.claim.head.read(Masked::of(&scratch.window), name_of(scratch));
        if let Err(reason) = check(scratch, account, meters)
            && (reason != Outcome::Probation || account.data == 0 || establish_by_hits(scratch).is_err())
        {
            scratch.owes_reply = wants_reply(scratch, account).into();
            require(scratch.owes_reply == 0 || can_reply != 0, Outcome::HandedToTc)?;
            if scratch.owes_reply != 0 {
                account.replies.take(scratch.now, REPLIES.0, REPLIES.1);
            }
            meters.count_drop(account);
            if config().flood.observes_only == 0 {
                account.interests += 1;
                return Err(reason);
            }
            count(scratch, Outcome::WouldDrop);
        }
        account.interests += 1;
        set.add(&scratch.claim, (account, scratch.account), meters, scratch.now);
        Ok(())
    }
}

/// The packet's name, or nothing if it was not read.
#[inline(always)]
fn name_of(scratch: &Scratch) -> Span {
    if scratch.frame.lp.flags != 0 { scratch.frame.packet.name } else { Span { at: 0, len: 0 } }
}

#[inline(always)]
fn refuse(scratch: &mut Scratch, reason: Outcome) -> Result<(), Outcome> {
    scratch.owes_reply = 0;
    require(config().flood.observes_only != 0, reason)?;
    count(scratch, Outcome::WouldDrop);
    Ok(())
}

stage! {
    /// Fails if the frame plainly holds no Interest.
    fn guess_claim(scratch) {
        let (link, packet) = (&scratch.frame.lp, &scratch.frame.packet);
        let is_interest = link.flags != 0 && packet.kind == tlv::INTEREST;
        // Data does not show its digest.
        let is_named = is_interest && packet.name.len != 0 && packet.name_before_digest(Masked::of(&scratch.window)).is_none();
        if is_interest {
            _ = read_what_we_can(scratch);
        }
        let outcome = if scratch.parse == Outcome::Malformed as u64 { Outcome::Malformed } else { Outcome::Unsupported };
        let (account, read) = (accounts::current(scratch)?, (outcome, is_named.then_some(scratch.name)));
        require(scratch.claim.guess(&scratch.frame, read, account, config().secret.0[0], scratch.now), Outcome::Data)
    }
}

stage! {
    /// Fills `name` and the lifetime, for an Interest whose parse stopped early.
    fn read_what_we_can(scratch) {
        let (window, frame) = (Masked::of(&scratch.window), &mut scratch.frame);
        scratch.name = config().secret.name(window, frame.packet.name);
        frame.packet.find_lifetime(window, &frame.lp)
    }
}

#[inline(always)]
fn check(scratch: &Scratch, account: &Account, meters: &Meters) -> Result<(), Outcome> {
    let restraint_at = |place: u64| value(RESTRAINTS.get_ptr_mut(place as u32)).map(|restraint| &*restraint);
    meters.check(account, restraint_at, &scratch.claim.head, &config().flood, scratch.now)
}

/// What is exempt is not held against its face either.
#[inline(always)]
fn is_exempt(scratch: &mut Scratch) -> bool {
    roles::has(scratch, FaceRoles::EXEMPT)
        || config().flood.has_exempt_prefixes != 0 && check_exempt_name(scratch).is_ok()
}

stage! {
    fn check_exempt_name(scratch) {
        require(name_of(scratch).len != 0, Outcome::OverShare)?;
        admit::make_prefix_key(scratch);
        require(is_exempt_prefix(&scratch.prefix), Outcome::OverShare)
    }
}

stage! {
    fn establish_by_hits(scratch) {
        faces::identify(scratch, Direction::In);
        let (account, face) = (accounts::current(scratch)?, faces::existing(scratch).ok_or(Outcome::Probation)?);
        account.consider_establishing(face.hits, face.last_active);
        require(account.is_established != 0, Outcome::Probation)
    }
}

/// Whether the refused frame is to be Nacked or acknowledged, or has Acks that must go up. Fills `nacks`.
#[inline(always)]
fn wants_reply(scratch: &mut Scratch, account: &Account) -> bool {
    let (route, link, settings) = (&scratch.frame.envelope.route, &scratch.frame.lp, &config().flood);
    if settings.observes_only != 0
        || settings.nacks == 0 && !link.has(HAS_TX_SEQUENCE) && link.acks.len == 0
        || link.flags == 0
    {
        return false;
    }
    // A reply to a UDP peer that has never had Data could be aimed at anyone.
    let is_answerable = !route.to.mac.is_group() && (!route.carrier.is_udp() || account.data != 0);
    let fits = link.payload.end - link.payload.at <= MAX_NACKED;
    scratch.nacks =
        (settings.nacks != 0 && scratch.parse == WHOLE_INTEREST && link.token.len != NDND_TOKEN && fits).into();
    let mut budget = account.replies;
    is_answerable
        && link.acks.len <= MAX_RIDING_ACKS * ACK_SIZE
        && (scratch.nacks != 0 || link.has(HAS_TX_SEQUENCE) || link.acks.len != 0)
        && budget.take(scratch.now, REPLIES.0, REPLIES.1)
}
