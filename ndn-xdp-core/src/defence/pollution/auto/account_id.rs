//! The short number by which names and entries refer to an account.

use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub struct AccountId(pub u16);

impl AccountId {
    pub const BITS: u16 = 62;

    /// Its bit among a name's askers. With more accounts than bits, some have the same.
    pub fn bit(self) -> u64 {
        1 << (self.0 % Self::BITS)
    }
}
