//! A policy together with what the files that it names hold.

use crate::{
    cache, credentials,
    defence::{flooding::alert::Key, poisoning::trust::Trust, pollution::detector::Model},
    forwarder::Address,
    policy::Policy,
    text::FileError,
};

pub struct Setup {
    pub model: Option<Model>,
    pub pushback_key: Option<Key>,
    pub trust: Trust,
    pub forwarder: Address,
}

impl Setup {
    pub fn read(policy: &Policy) -> Result<Self, FileError> {
        Ok(Self {
            model: cache::model_of(policy)?,
            pushback_key: super::pushback::key_of(policy)?,
            trust: credentials::trust(&policy.verification)?,
            forwarder: Address::of(&policy.forwarder)?,
        })
    }
}
