//! Where the rules have been seen to work.
//!
//! Data that the rules refuse is forged, or else the rules are wrong for it. On a real network each application signs in
//! its own way, so only Data that has verified close by can show which. Close by is in the same *folder*.

use std::time::SystemTime;

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    hash::{NameHash, Secret},
    wire::{data::Data, tlv},
};

use super::{
    certificate::Certificate,
    rule::Rule,
    signature,
    signature::{KeyName, Signature},
};
use crate::{bounded, name};

const MAX_FOLDERS: usize = 1 << 16;

pub struct Precedents {
    secret: Secret,
    /// For each prefix, when the longest-lived chain that has verified under it expires, if it does.
    folders: LinkedHashMap<NameHash, Option<SystemTime>>,
}

/// The name without its last generic component and all that follows, such as a version and a segment. So `/a/b/file/v=1/seg=0`
/// and `/a/b/7` are both in `/a/b`. It is never shorter than the rule's prefix.
pub fn folder_of<'a>(name: &'a [u8], rule: &Rule) -> &'a [u8] {
    let last = name::components(name).filter(|component| component.kind == tlv::GENERIC_COMPONENT).last();
    let end = last.map_or(0, |last| last.value.end() - tlv::size(last.value.len));
    &name[..end.max(rule.prefix.as_bytes().len())]
}

impl Precedents {
    pub fn new(secret: Secret) -> Self {
        Self { secret, folders: LinkedHashMap::new() }
    }

    /// For Data whose key has verified. A digest shows nothing, as anyone can make one.
    ///
    /// It counts for its folder, and for those above it that are still its signer's own. So one user's Data says nothing
    /// of how the rest of a site signs. A certificate counts for none, as a key often has several, of which one fits.
    pub fn note(&mut self, data: &Data<'_>, rule: &Rule, until: Option<SystemTime>) {
        if Certificate::recognise(data).is_some() {
            return;
        }
        let folder = folder_of(data.name(), rule);
        let signature = Signature::of(data);
        let signers_own = match signature.locator().and_then(KeyName::within) {
            _ if signature.kind == Some(signature::HMAC) => 0,
            Some(key) if folder.starts_with(key.identity()) => key.identity().len(),
            _ => folder.len(),
        };
        let shortest = signers_own.max(rule.prefix.as_bytes().len());
        let ends = [0].into_iter().chain(name::components(folder).map(|component| component.value.end()));
        for end in ends.filter(|&end| end >= shortest) {
            let key = name::hash(&self.secret, &folder[..end]);
            let until = self.folders.get(&key).map_or(until, |known| known.zip(until).map(|(a, b)| a.max(b)));
            bounded::insert(&mut self.folders, MAX_FOLDERS, key, until);
        }
    }

    /// A precedent ends with its chain, so that a certificate's expiry does not turn genuine Data into forgeries.
    pub fn has_one_for(&self, folder: &[u8], date: SystemTime) -> bool {
        let found = self.folders.get(&name::hash(&self.secret, folder));
        found.is_some_and(|until| until.is_none_or(|until| date <= until))
    }

    pub fn clear(&mut self) {
        self.folders.clear();
    }
}
