//! A policy together with what the files that it names hold.

use crate::{
    cache, credentials,
    defence::{flooding::alert::Key, poisoning::trust::Trust, pollution::detector::Model},
    forwarder::Address,
    nats::Login,
    policy::{Policy, RouterName},
    text::FileError,
};

pub struct Setup {
    pub model: Option<Model>,
    pub pushback_key: Option<Key>,
    pub trust: Trust,
    pub forwarder: Address,
    pub network: Option<(RouterName, Login)>,
}

impl Setup {
    pub fn read(policy: &Policy) -> Result<Self, FileError> {
        let login = |router: &RouterName| Ok((router.clone(), Login::read(&policy.network.nats, router.as_str())?));
        Ok(Self {
            network: policy.network.router.as_ref().map(login).transpose()?,
            model: cache::model_of(policy)?,
            pushback_key: super::pushback::key_of(policy)?,
            trust: credentials::trust(&policy.verification)?,
            forwarder: Address::of(&policy.forwarder)?,
        })
    }
}
