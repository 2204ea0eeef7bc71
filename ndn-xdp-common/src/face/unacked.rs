//! The Acks that a neighbour with link reliability is still owed.

use bytemuck::{Pod, Zeroable};

/// Which of a face's last 64 TxSequences we passed up and nobody has acknowledged.
///
/// NFD takes a frame for lost once three later ones are acknowledged. We answer sooner than the
/// forwarder, so before a hit's own Ack we send those that the forwarder still owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Unacked {
    pub newest: u64,
    /// Bit `n` stands for `newest - n`.
    pub bits: u64,
}

impl Unacked {
    #[inline(always)]
    pub fn passed_up(&mut self, tx_sequence: u64) {
        let ahead = tx_sequence.wrapping_sub(self.newest);
        let behind = self.newest.wrapping_sub(tx_sequence);
        if behind < 64 {
            self.bits |= 1 << behind;
        } else {
            *self = Self { newest: tx_sequence, bits: if ahead < 64 { self.bits << ahead | 1 } else { 1 } };
        }
    }

    /// The forwarder acknowledges in order, so its last Ack covers those before.
    #[inline(always)]
    pub fn acknowledged_up_to(&mut self, ack: u64) {
        let behind = self.newest.wrapping_sub(ack);
        if behind < 64 {
            self.bits &= !(u64::MAX << behind);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unacked_frames_survive_gaps_reordering_and_wrapping() {
        let mut unacked = Unacked { newest: u64::MAX - 5, bits: 0 };
        for tx_sequence in [u64::MAX, 2, 0] {
            unacked.passed_up(tx_sequence);
        }
        assert_eq!(unacked, Unacked { newest: 2, bits: 0b1101 });
        unacked.acknowledged_up_to(0);
        assert_eq!(unacked.bits, 0b1);
        unacked.passed_up(1000);
        assert_eq!(unacked, Unacked { newest: 1000, bits: 1 });
    }
}
