//! What a schema is asked, and what it answers.

use super::steps::TooCostly;
use crate::defence::poisoning::{Fault, signature::KeyName};

/// A packet, and who it says has signed it.
#[derive(Clone, Copy)]
pub struct SignedPacket<'a> {
    pub name: &'a [u8],
    /// The key that it certifies, if it is a certificate.
    pub subject: Option<&'a KeyName>,
    pub signature_type: u64,
    /// None for a DigestSha256.
    pub signer: Option<Signer<'a>>,
}

#[derive(Clone, Copy)]
pub struct Signer<'a> {
    pub key: &'a KeyName,
    /// The key's name, or more of its certificate's.
    pub locator: &'a [u8],
}

/// Whether the names allow a claim. No signature has been checked for it.
pub struct Ruling {
    /// The part of the rule that decided, as a phrase for people.
    pub clause: String,
    pub result: Result<(), Fault>,
}

impl Ruling {
    pub fn new(claim: &SignedPacket<'_>, clause: String, is_allowed: Result<bool, TooCostly>) -> Self {
        let result = match is_allowed {
            Ok(true) => Ok(()),
            Ok(false) if claim.signer.is_none() => Err(Fault::Downgraded),
            Ok(false) => Err(Fault::WrongSigner),
            Err(TooCostly) => Err(Fault::Unsupported),
        };
        Self { clause, result }
    }

    pub(super) fn no_rule(clause: String) -> Self {
        Self { clause, result: Err(Fault::NoRule) }
    }
}
