//! NDN certificates.

use std::{
    ops::RangeInclusive,
    time::{Duration, SystemTime},
};

use ndn_xdp_common::wire::{data::Data, tlv};

use super::signature::{KeyName, PublicKey, Signature};
use crate::name::{Name, child};

/// How early a certificate is accepted. `ndnsec cert-gen` dates one a second ahead, and clocks differ.
const CLOCK_SKEW: Duration = Duration::from_mins(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub name: Name,
    pub subject: KeyName,
    pub key: PublicKey,
    pub validity: RangeInclusive<SystemTime>,
    pub wire: Vec<u8>,
}

impl Certificate {
    pub fn parse(data: &Data<'_>) -> Result<Self, &'static str> {
        let subject = KeyName::within(data.name())
            .filter(|key| key.name.as_bytes() != data.name())
            .ok_or("its name is not IDENTITY/KEY/ID/ISSUER/VERSION")?;
        let key = PublicKey::parse(data.content.of(data.wire))?;
        let period = child(Signature::of(data).info, tlv::VALIDITY_PERIOD).ok_or("it has no validity period")?;
        let bound = |kind: u64| child(period, kind).and_then(time).ok_or("its validity period is malformed");
        let validity = bound(tlv::NOT_BEFORE)?..=bound(tlv::NOT_AFTER)?;
        Ok(Self { name: Name::from_components(data.name()), subject, key, validity, wire: data.wire.to_vec() })
    }

    /// As [`Self::parse`], but quick for ordinary Data.
    pub fn recognise(data: &Data<'_>) -> Option<Self> {
        child(Signature::of(data).info, tlv::VALIDITY_PERIOD).and_then(|_| Self::parse(data).ok())
    }

    pub fn is_valid_at(&self, now: SystemTime) -> bool {
        *self.validity.start() <= now + CLOCK_SKEW && now <= *self.validity.end()
    }

    pub fn signature(&self) -> Signature<'_> {
        Signature::of(&Data::parse(&self.wire).expect("a certificate was made from these bytes"))
    }
}

/// Reads `YYYYMMDDThhmmss`, in UTC. Earlier times count as the start of 1970.
fn time(bytes: &[u8]) -> Option<SystemTime> {
    let text = std::str::from_utf8(bytes).ok().filter(|text| text.len() == 15 && text.is_ascii())?;
    if text[..4].parse::<u16>().ok()? < 1970 {
        return Some(SystemTime::UNIX_EPOCH);
    }
    let [year, month, day, hour, minute, second] = [0..4, 4..6, 6..8, 8..11, 11..13, 13..15].map(|part| &text[part]);
    humantime::parse_rfc3339(&format!("{year}-{month}-{day}{hour}:{minute}:{second}Z")).ok()
}
