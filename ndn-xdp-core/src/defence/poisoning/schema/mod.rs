//! Trust schemas: which key may sign which name. People bring ndn-cxx's validator configuration, or a compiled Light
//! VerSec model.

mod info;
pub mod lvs;
pub mod regex;
mod ruling;
mod steps;
pub mod validator;

pub use self::{
    ruling::{Ruling, SignedPacket, Signer},
    steps::{Steps, TooCostly, any},
};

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
