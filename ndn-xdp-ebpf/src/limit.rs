//! Charging each frame on its way to the forwarder to its face, and refusing the excess.

use ndn_xdp_common::{
    Group, Outcome,
    decide::reply::MAX_RIDING_ACKS,
    face::Direction,
    flood::{Account, Charge},
    layout::{FaceRoles, Scratch},
    wire::{
        Span, forget,
        lp::{ACK_SIZE, HAS_TX_SEQUENCE},
        require, tlv,
    },
};

use crate::{
    accounts, admit, faces,
    maps::{config, count, flood_tables, is_exempt_prefix},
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
        match accounts::find_senders_account(scratch) {
            Ok(()) => {}
            Err(Outcome::NewFace) => return refuse(scratch, Outcome::NewFace),
            Err(_) => return Ok(()),
        }
        if make_claim(scratch).is_none() {
            return Ok(());
        }
        forget(scratch);
        let Ok(mut tables) = flood_tables() else { return Ok(()) };
        let is_unseen = tables.account(&scratch.charge).is_none_or(|account| account.is_unseen != 0);
        if !is_unseen && !is_exempt(scratch) && !tables.renew(&scratch.charge, scratch.now) {
            forget(scratch);
            let name = name_of(scratch);
            scratch.charge.claim.head.read(Masked::of(&scratch.window), name);
            if tables.is_enforcing(&scratch.charge, scratch.now) {
                enforce(scratch, can_reply)?;
            }
            _ = add_claim(scratch);
        }
        if let Some(account) = tables.account(&scratch.charge) {
            account.interests += 1;
        }
        Ok(())
    }
}

/// Gives nothing if the frame plainly holds no Interest.
#[inline(always)]
fn make_claim(scratch: &mut Scratch) -> Option<()> {
    let mut tables = flood_tables().ok()?;
    let account = tables.account(&scratch.charge)?;
    let (window, packet) = (Masked::of(&scratch.window), &scratch.frame.packet);
    account.last_active = scratch.now;
    account.key.ifindex = scratch.charge.peer.ifindex;
    if scratch.charge.peer.is_group == 0 {
        account.peer.port = scratch.frame.envelope.route.from.port;
    }
    if scratch.parse != WHOLE_INTEREST || packet.name_before_digest(window).is_some() {
        return guess_claim(scratch).ok();
    }
    let Charge { claim, peer, .. } = &mut scratch.charge;
    claim.name(scratch.name, (packet.flags, packet.lifetime_ms, scratch.len), (peer, account), scratch.now);
    Some(())
}

stage! {
    fn add_claim(scratch) {
        flood_tables()?.add(&scratch.charge, scratch.now).ok_or(Outcome::NoBuffer)
    }
}

stage! {
    fn check_claim(scratch) {
        flood_tables().map_or(Ok(()), |mut tables| tables.check(&scratch.charge))
    }
}

stage! {
    fn enforce(scratch, can_reply: u32) {
        let mut verdict = check_claim(scratch);
        if verdict == Err(Outcome::Probation) && establish_by_hits(scratch).is_ok() {
            verdict = check_claim(scratch);
        }
        let (Err(reason), Ok(mut tables)) = (verdict, flood_tables()) else { return Ok(()) };
        let Some(account) = tables.account(&scratch.charge) else { return Ok(()) };
        scratch.owes_reply = wants_reply(scratch, account).into();
        require(scratch.owes_reply == 0 || can_reply != 0, Outcome::HandedToTc)?;
        if scratch.owes_reply != 0 {
            account.replies.take(scratch.now, REPLIES.0, REPLIES.1);
        }
        account.interests += u64::from(config().flood.observes_only == 0);
        tables.count_drop(&scratch.charge);
        require(config().flood.observes_only != 0, reason)?;
        count(scratch, Outcome::WouldDrop);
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
        let (mut tables, read) = (flood_tables()?, (outcome, is_named.then_some(scratch.name)));
        let account = tables.account(&scratch.charge).ok_or(Outcome::NoBuffer)?;
        let Charge { claim, peer, .. } = &mut scratch.charge;
        require(claim.guess(&scratch.frame, read, (peer, account), scratch.now), Outcome::Data)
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
        let mut tables = flood_tables()?;
        let account = tables.account(&scratch.charge).filter(|account| account.data != 0).ok_or(Outcome::Probation)?;
        faces::identify(scratch, Direction::In);
        let face = faces::existing(scratch).ok_or(Outcome::Probation)?;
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
