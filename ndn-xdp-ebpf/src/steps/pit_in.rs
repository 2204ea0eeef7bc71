//! The shadow PIT's incoming side: counting each frame on its way to the forwarder, and refusing the excess.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    config::{FaceRoles, PrefixKey},
    face::Direction,
    iface::IfaceConfig,
    pit::{Account, Claim, PitLookup},
    reply::MAX_PIGGYBACKED_ACKS,
    require,
    wire::{
        Span,
        lp::{ACK_SIZE, HAS_TX_SEQUENCE},
        tlv,
    },
};

use super::{faces, parse, pit_accounts, roles, send::MAX_NACKED};
use crate::sys::{
    buffer::Linear,
    helpers::read_clock,
    maps::{config, is_exempt_prefix},
    state::{Counters, Faces, Input, Pit, Refusal},
};

/// A refused neighbour gets at most 10,000 Nacks or Acks a second, and 1,000 at once.
const REFUSAL_INTERVAL_NS: u64 = 100_000;
const REFUSAL_BURST: u64 = 1000;
/// ndnd's PIT tokens have this length, and it would take a Nack for an Interest.
const NDND_TOKEN: usize = 6;

#[inline(always)]
pub fn applies_to(input: &Input) -> bool {
    input.is_for_forwarder && config().flood.is_on != 0
}

/// Gives the reason to drop an Interest before its name is read, if its sender is refused too often to judge each.
#[inline(always)]
pub fn reason_to_shed(frame: Linear, iface: &IfaceConfig, input: &mut Input, pit: &mut Pit) -> Option<Reason> {
    if !pit.shedding.is_active() {
        return None;
    }
    read_clock(input);
    let envelope = &mut input.frame.envelope;
    if !envelope.read_around_interest(&frame, frame.len()) {
        return None;
    }
    verifier_barrier(input);
    pit.shedding.reason_to_drop(input.flow(), iface.ifindex.into(), &config().set_hasher, input.now)
}

/// Call for an unanswered frame as early as can be, and before [`on_incoming`].
#[inline(always)]
pub fn prepare(input: &Input, pit: &mut Pit) {
    pit_accounts::identify(input, pit, Direction::In);
    pit.maps.prefetch_entries(Claim::key_of(input.set_hash, &pit.lookup.peer));
}

global_fn! {
    /// Call for an unanswered frame, once the input has its time. Fails with the reason to drop it, and then fills
    /// `refusal`.
    ///
    /// XDP cannot send a refusal. So with `defers_to_tc`, a frame that calls for one is not counted at all, and the
    /// failure is `HandedToTc`.
    pub fn on_incoming(input: &mut Input, pit: &mut Pit, faces: &mut Faces, counters: &mut Counters, defers_to_tc: bool) -> Result<(), Reason> {
        match pit_accounts::find_senders_account(input, pit) {
            Ok(()) => {}
            Err(Reason::NewFace) => {
                pit.refusal = Refusal::Silent;
                return drop_unless_observing(counters, Reason::NewFace);
            }
            Err(_) => return Ok(()),
        }
        if !make_claim(input, pit) {
            return Ok(());
        }
        verifier_barrier(pit);
        let is_unseen = pit.maps.account(&pit.lookup).is_none_or(|account| account.is_unseen != 0);
        if !is_unseen && !is_exempt(input, pit) && !is_retransmission(input, pit) {
            verifier_barrier(pit);
            pit.lookup.claim.head.read(&input.copy, name_of(input));
            if pit.maps.tables().is_some_and(|tables| tables.is_enforcing(&pit.lookup, input.now)) {
                enforce(input, pit, faces, counters, defers_to_tc)?;
            }
            verifier_barrier(pit);
            add_claim(input, pit);
        }
        if let Some(account) = pit.maps.account(&pit.lookup) {
            account.interests += 1;
        }
        Ok(())
    }
}

/// False if the frame plainly holds no Interest.
#[inline(always)]
fn make_claim(input: &mut Input, pit: &mut Pit) -> bool {
    let Some(account) = pit.maps.account(&pit.lookup) else { return false };
    let interest = &input.frame.packet;
    account.last_active = input.now;
    account.key.ifindex = pit.lookup.peer.ifindex;
    if pit.lookup.peer.is_group == 0 {
        account.peer.port = input.flow().from.port;
    }
    if !input.is_miss || interest.name_before_digest(&input.copy).is_some() {
        return guess_claim(input, pit);
    }
    let PitLookup { claim, peer, .. } = &mut pit.lookup;
    claim.name(input.set_hash, (interest.flags, interest.lifetime_ms, input.len), (peer, account), input.now);
    true
}

global_fn! {
    /// The same for a frame that was not read whole, or whose name ends in a digest, which Data does not show.
    fn guess_claim(input: &mut Input, pit: &mut Pit) -> bool {
        let packet = &input.frame.packet;
        let is_interest = input.frame.lp.flags != 0 && packet.kind == tlv::INTEREST;
        let is_named = is_interest && packet.name.len != 0 && packet.name_before_digest(&input.copy).is_none();
        if is_interest {
            read_name_and_lifetime(input);
        }
        let reason = if input.reason == Reason::Malformed { Reason::Malformed } else { Reason::Unsupported };
        let Some(account) = pit.maps.account(&pit.lookup) else { return false };
        let PitLookup { claim, peer, .. } = &mut pit.lookup;
        claim.guess(&input.frame, (reason, is_named.then_some(input.set_hash)), (peer, account), input.now)
    }
}

global_fn! {
    fn read_name_and_lifetime(input: &mut Input) -> () {
        parse::hash_for_sets(input);
        input.frame.packet.find_lifetime(&input.copy, &input.frame.lp);
    }
}

/// The packet's name, or nothing if it was not read.
#[inline(always)]
fn name_of(input: &Input) -> Span {
    if input.frame.lp.flags != 0 { input.frame.packet.name } else { Span { at: 0, len: 0 } }
}

/// What is exempt is not held against its neighbour either.
#[inline(always)]
fn is_exempt(input: &Input, pit: &mut Pit) -> bool {
    roles::has(input, FaceRoles::EXEMPT)
        || config().flood.has_exempt_prefixes != 0 && has_exempt_name(input, &mut pit.prefix)
}

global_fn! {
    fn has_exempt_name(input: &Input, prefix: &mut PrefixKey) -> bool {
        if name_of(input).len == 0 {
            return false;
        }
        parse::make_prefix_key(input, prefix);
        is_exempt_prefix(prefix)
    }
}

#[inline(always)]
fn is_retransmission(input: &Input, pit: &mut Pit) -> bool {
    pit.maps.tables().is_some_and(|mut tables| tables.renew(&pit.lookup, input.now))
}

#[inline(always)]
fn add_claim(input: &Input, pit: &mut Pit) {
    if let Some(mut tables) = pit.maps.tables() {
        tables.add(&mut pit.lookup, input.now);
    }
}

global_fn! {
    /// The part of [`on_incoming`] that may refuse. XDP repeats it for a frame that it could not hand to TC after all.
    pub fn enforce(input: &Input, pit: &mut Pit, faces: &mut Faces, counters: &mut Counters, defers_to_tc: bool) -> Result<(), Reason> {
        let mut checked = check_claim(pit);
        if checked == Err(Reason::Probation) && establish_by_hits(input, pit, faces) {
            checked = check_claim(pit);
        }
        let (Err(reason), Some(account)) = (checked, pit.maps.account(&pit.lookup)) else { return Ok(()) };
        pit.refusal = choose_refusal(input, account);
        if pit.refusal != Refusal::Silent {
            require(!defers_to_tc, Reason::HandedToTc)?;
            account.replies.take(input.now, REFUSAL_INTERVAL_NS, REFUSAL_BURST);
        }
        let is_dropped = config().flood.observes_only == 0;
        let may_shed = is_dropped && !may_hide_exempt_interests(input);
        let hasher = &config().set_hasher;
        let unread = if may_shed { pit.shedding.on_refusal(input.flow(), input.ifindex, hasher, reason, input.now) } else { 0 };
        account.interests += u64::from(is_dropped) + unread;
        if let Some(mut tables) = pit.maps.tables() {
            tables.count_drops(&pit.lookup, 1 + unread);
        }
        drop_unless_observing(counters, reason)
    }
}

/// Dropping unread tells neither names nor the ports of one host apart.
#[inline(always)]
fn may_hide_exempt_interests(input: &Input) -> bool {
    config().flood.has_exempt_prefixes != 0 || input.is_udp() && config().listed_roles.has(FaceRoles::EXEMPT)
}

global_fn! {
    fn check_claim(pit: &mut Pit) -> Result<(), Reason> {
        pit.maps.tables().map_or(Ok(()), |mut tables| tables.check(&pit.lookup))
    }
}

global_fn! {
    /// Our own hits count as answers towards being established. True if the neighbour now is.
    fn establish_by_hits(input: &Input, pit: &mut Pit, faces: &mut Faces) -> bool {
        let Some(account) = pit.maps.account(&pit.lookup).filter(|account| account.data != 0) else { return false };
        faces::identify(input, faces, Direction::In);
        let Some(face) = faces::existing(faces) else { return false };
        account.consider_establishing(face.hits, face.last_active);
        account.is_established != 0
    }
}

#[inline(always)]
fn drop_unless_observing(counters: &mut Counters, reason: Reason) -> Result<(), Reason> {
    require(config().flood.observes_only != 0, reason)?;
    counters.count(Reason::WouldDrop);
    Ok(())
}

#[inline(always)]
fn choose_refusal(input: &Input, account: &Account) -> Refusal {
    let lp = &input.frame.lp;
    let settings = &config().flood;
    let is_reliable = lp.has(HAS_TX_SEQUENCE) || lp.acks.len != 0;
    if settings.observes_only != 0 || settings.nacks == 0 && !is_reliable || lp.flags == 0 {
        return Refusal::Silent;
    }
    // A reply to a UDP peer that has never had Data could be aimed at anyone.
    let is_answerable = !input.is_multicast() && (!input.is_udp() || account.data != 0);
    let mut budget = account.replies;
    if !is_answerable
        || lp.acks.len > MAX_PIGGYBACKED_ACKS * ACK_SIZE
        || !budget.take(input.now, REFUSAL_INTERVAL_NS, REFUSAL_BURST)
    {
        return Refusal::Silent;
    }
    let fits = lp.payload.end - lp.payload.at <= MAX_NACKED;
    if settings.nacks != 0 && input.is_miss && lp.token.len != NDND_TOKEN && fits {
        Refusal::Nack
    } else if is_reliable {
        Refusal::Ack
    } else {
        Refusal::Silent
    }
}
