//! A policy together with what the files that it names hold.

use ndn_xdp_core::{
    defence::{flooding::alert::Key, poisoning::trust::Trust, pollution::detector::Model},
    policy::{Policy, RouterName},
    text::FileError,
};
use ndn_xdp_files as files;

use crate::{forwarder::Address, nats::Login};

pub struct Setup {
    pub model: Option<Model>,
    pub pushback_key: Option<Key>,
    pub trust: Trust,
    pub forwarder: Address,
    pub network: Option<(RouterName, Login)>,
}

impl Setup {
    pub fn read(policy: &Policy) -> Result<Self, FileError> {
        policy.clone().files().try_for_each(|file| files::refuse_stream(file))?;
        let login = |router: &RouterName| Ok((router.clone(), Login::read(&policy.network.nats, router.as_str())?));
        Ok(Self {
            network: policy.network.router.as_ref().map(login).transpose()?,
            model: files::model_of(policy)?,
            pushback_key: crate::flood::pushback::key_of(policy)?,
            trust: files::trust::read(&policy.verification)?,
            forwarder: Address::of(&policy.forwarder)?,
        })
    }
}
