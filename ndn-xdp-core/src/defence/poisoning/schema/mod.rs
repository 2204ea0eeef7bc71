//! Trust schemas: which key may sign which name. People bring ndn-cxx's validator configuration, or a compiled Light
//! VerSec model.

mod info;
pub mod lvs;
pub mod regex;
pub mod validator;

use super::{Fault, signature::KeyName};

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

    fn no_rule(clause: String) -> Self {
        Self { clause, result: Err(Fault::NoRule) }
    }
}

/// Matching may go back and try again, and names come from the wire. So each ruling has a limit of steps.
pub struct Steps(u32);

/// The steps ran out. This is not "no match", or a crafted name could get past a strict rule to a lax one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooCostly;

impl Steps {
    pub fn new() -> Self {
        Self(250_000)
    }

    fn take(&mut self) -> Result<(), TooCostly> {
        self.0 = self.0.checked_sub(1).ok_or(TooCostly)?;
        Ok(())
    }
}

/// Whether `test` holds for any item, unless the steps run out first.
pub fn any<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool, TooCostly>,
) -> Result<bool, TooCostly> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

#[derive(Clone, PartialEq, Eq)]
pub enum Schema {
    Validator(validator::Validator),
    Lvs(lvs::Model),
}

impl Schema {
    pub fn judge(&self, claim: &SignedPacket<'_>) -> Ruling {
        match self {
            Self::Validator(validator) => validator.judge(claim),
            Self::Lvs(model) => model.judge(claim),
        }
    }
}

/// The start of a text that came from a file, for a message.
fn excerpt(text: &str) -> String {
    const SHOWN: usize = 100;
    let start: String = text.chars().take(SHOWN).collect();
    if start.len() < text.len() { start + "..." } else { start }
}
