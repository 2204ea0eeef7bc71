//! Push-back alerts: Data named /localhop/pushback/RECIPIENT/t=MICROSECONDS, signed with HMAC-SHA-256.

use std::{collections::BTreeSet, time::Duration};

use hmac::{Hmac, KeyInit, Mac};
use ndn_xdp_common::{
    pit::ALERT_PREFIX,
    wire::{Span, data::Data, tlv},
};
use sha2::Sha256;

use crate::{name, name::element};

/// How far the sender's clock may be from ours.
const TOLERANCE: Duration = Duration::from_secs(10);
const TIMESTAMP_COMPONENT: u64 = 56;
const HMAC_WITH_SHA256: u8 = 4;
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Clone, PartialEq)]
pub struct Key(pub Vec<u8>);

impl Key {
    fn signer(&self, signed: &[u8]) -> Hmac<Sha256> {
        Hmac::new_from_slice(&self.0).expect("HMAC takes a key of any length").chain_update(signed)
    }

    /// `recipient` is the address that it will be sent to, and `now` the time since 1970.
    pub fn sign(&self, recipient: &str, now: Duration) -> Vec<u8> {
        let time = element(TIMESTAMP_COMPONENT, &name::integer(now.as_micros() as u64));
        let name = [&ALERT_PREFIX[..], &element(tlv::GENERIC_COMPONENT, recipient.as_bytes()), &time].concat();
        let key_locator = element(28, &element(tlv::NAME, ALERT_PREFIX));
        let info = [element(27, &[HMAC_WITH_SHA256]), key_locator].concat();
        let signed = [element(tlv::NAME, &name), element(tlv::SIGNATURE_INFO, &info)].concat();
        let signature = element(tlv::SIGNATURE_VALUE, &self.signer(&signed).finalize().into_bytes());
        element(tlv::DATA, &[signed, signature].concat())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    Forged,
    /// Seen before, out of date, or meant for another router.
    Replayed,
}

pub struct Inbox {
    /// Nothing from before this is taken, as we may have seen it and forgotten.
    floor: Duration,
    seen: BTreeSet<(Duration, Vec<u8>)>,
}

impl Inbox {
    pub fn new(now: Duration) -> Self {
        Self { floor: now, seen: BTreeSet::new() }
    }

    /// `recipient` is the address that the packet came to.
    pub fn check(&mut self, key: &Key, packet: &[u8], recipient: &str, now: Duration) -> Result<(), Rejection> {
        let (addressee, sent, signature) = authentic(key, packet).ok_or(Rejection::Forged)?;
        self.floor = self.floor.max(now.saturating_sub(TOLERANCE));
        while self.seen.first().is_some_and(|oldest| oldest.0 < self.floor) {
            self.seen.pop_first();
        }
        let is_current = (self.floor..now + TOLERANCE).contains(&sent) && self.seen.len() < MAX_REMEMBERED;
        let is_new = addressee == recipient.as_bytes() && is_current && self.seen.insert((sent, signature.to_vec()));
        if is_new { Ok(()) } else { Err(Rejection::Replayed) }
    }
}

/// The recipient, the time and the signature, if `key` made that signature.
fn authentic<'a>(key: &Key, packet: &'a [u8]) -> Option<(&'a [u8], Duration, &'a [u8])> {
    let rest = Data::parse(packet).ok()?.name().strip_prefix(ALERT_PREFIX)?;
    let body = tlv::elements(packet, Span { at: 0, len: packet.len() }).next()?.ok()?.value;
    let find = |kind| tlv::elements(packet, body).flatten().find(|field| field.kind == kind);
    let signed = &packet[body.at..find(tlv::SIGNATURE_INFO)?.value.end()];
    let signature = find(tlv::SIGNATURE_VALUE)?.value.of(packet);
    key.signer(signed).verify_slice(signature).ok()?;
    let mut components = name::components(rest);
    let (recipient, time) = (components.next()?, components.next()?);
    Some((recipient.value.of(rest), Duration::from_micros(time.integer(rest).ok()?), signature))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_counts_once_at_its_own_recipient_and_time() {
        let key = Key(vec![7; 32]);
        let at = Duration::from_secs;
        let alert = key.sign("here", at(1000));
        let mut inbox = Inbox::new(at(900));
        for index in 0..alert.len() {
            let mut changed = alert.clone();
            changed[index] ^= 1;
            assert_eq!(inbox.check(&key, &changed, "here", at(1000)), Err(Rejection::Forged), "byte {index}");
        }
        assert_eq!(inbox.check(&Key(vec![8; 32]), &alert, "here", at(1000)), Err(Rejection::Forged));
        assert_eq!(inbox.check(&key, &alert, "here", at(980)), Err(Rejection::Replayed));
        assert_eq!(inbox.check(&key, &alert, "there", at(1000)), Err(Rejection::Replayed));
        assert_eq!(inbox.check(&key, &alert, "here", at(1001)), Ok(()));
        for now in [1002, 1020, 1000] {
            assert_eq!(inbox.check(&key, &alert, "here", at(now)), Err(Rejection::Replayed));
        }
        assert_eq!(Inbox::new(at(1001)).check(&key, &alert, "here", at(1002)), Err(Rejection::Replayed));
    }
}
