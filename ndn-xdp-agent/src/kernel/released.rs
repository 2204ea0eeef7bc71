//! Layout 1 of the pinned maps, where it differs from today's: the faces and the flood tables.

use std::collections::HashMap;

use bytemuck::{Pod, Zeroable};
use ndn_xdp_common::{
    face,
    face::{Approach, Direction, Exit, Face, FaceKey, Framing, Unacked},
    hash::Secret,
    pit::{Account, Peer, PitEntry},
    time::Time,
    wire::envelope::{ETHERTYPE_VLAN, Endpoint, FlowKey, IpMarks, Transport, VlanTag},
};

use super::{
    Devices, KernelFloodTables, Result,
    memory::{Source, Volatile},
};

pub const LAYOUT: u64 = 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct FaceV1 {
    pub key: FaceKey,
    pub last_active: Time,
    pub renewed: Time,
    pub spent: u64,
    pub is_renewing: u64,
    pub hits: u64,
    pub has_had_data: u64,
    pub drained: Time,
    pub unacked: Unacked,
    pub vlan: u64,
    pub peer: Endpoint,
    pub local: Endpoint,
}

/// The way of the forwarder's frames on a face.
fn outbound(key: &FaceKey, peer: Endpoint, local: Endpoint) -> FlowKey {
    FlowKey { from: local, to: peer, transport: Transport(key.transport.into()), tag: VlanTag::NONE }
}

/// Layout 1 also hashed this host's address into the key of a UDP face.
fn rekey(key: &FaceKey, peer: Endpoint, local: Endpoint, secret: &Secret) -> FaceKey {
    FaceKey { peer: FaceKey::new(&outbound(key, peer, local), Direction::Out, 0, VlanTag::NONE, secret).peer, ..*key }
}

pub fn is_link_scoped(face: &Face) -> bool {
    face::is_link_scoped(&face.flow_out(), Direction::Out)
}

impl FaceV1 {
    /// Only a face that the forwarder has answered is kept. It goes on getting the single frames that it got, up to
    /// `mtu`, and on Ethernet their NDNLPv2 fragments. How a datagram is to be cut must be learned.
    pub fn upgrade(&self, mtu: usize, secret: &Secret) -> Option<Face> {
        if self.has_had_data == 0 {
            return None;
        }
        let flow = outbound(&self.key, self.peer, self.local);
        let (is_group, is_udp) = (self.peer.mac.is_group(), flow.transport.is_udp());
        let inbound = FlowKey { from: self.peer, to: if is_group { self.peer } else { self.local }, ..flow };
        let tag = if self.vlan == 0 { VlanTag::NONE } else { VlanTag::new(ETHERTYPE_VLAN, self.vlan as u16) };
        let marks = if is_group { IpMarks::ONE_HOP } else { IpMarks::PLAIN };
        Some(Face {
            key: rekey(&self.key, self.peer, self.local, secret),
            last_active: self.last_active,
            renewed: self.renewed,
            spent: self.spent,
            hits: self.hits,
            is_answered: 1,
            approach: Approach::of(&inbound, self.key.ifindex, self.vlan as u32),
            framing: Framing { mtu: mtu as u32, has_link_fragments: (!is_udp).into(), ..Framing::zeroed() },
            exit: Exit { ifindex: self.key.ifindex.into(), tag, marks },
            peer: self.peer,
            local: self.local,
            unacked: self.unacked,
            ..Face::zeroed()
        })
    }
}

/// Today's account has two more words at its end, and another use for the words at 16 and 136 bytes.
type AccountV1 = [u64; 31];

/// Layout 1 had an account for each port of a host, and two entries in a set.
pub struct FloodTablesV1 {
    accounts: Volatile<AccountV1>,
    entries: Volatile<PitEntry>,
    devices: Devices,
}

impl FloodTablesV1 {
    const ACCOUNTS: usize = 8192;
    /// The word that held what an account's names were XORed with.
    const SALT: usize = 2;

    pub(super) fn open(source: Source<'_>, entry_sets: usize) -> Result<Self> {
        Ok(Self {
            accounts: Volatile::open(source, "ACCOUNTS", Self::ACCOUNTS)?,
            entries: Volatile::open(source, "PENDING", 2 * entry_sets)?,
            devices: Devices::read()?,
        })
    }

    pub fn upgrade(&self, flood_tables: &mut KernelFloodTables, secret: &Secret, now: Time) {
        // For each old place, the new one and what turns its old keys into new ones.
        let mut moved = HashMap::<usize, (usize, u64)>::new();
        for place in 0..self.accounts.len() {
            let (words, mut account) = (self.accounts.read(place), Account::zeroed());
            bytemuck::bytes_of_mut(&mut account)[..size_of::<AccountV1>()].copy_from_slice(bytemuck::bytes_of(&words));
            let ifindex = account.key.ifindex;
            if ifindex == 0 {
                continue;
            }
            let flow = outbound(&account.key, account.peer, account.local);
            let peer = Peer::of(&flow, Direction::Out, (ifindex, self.devices.segment(ifindex)), secret);
            account.ports = Zeroable::zeroed();
            account.is_unseen = 0;
            flood_tables.note_face(&peer, now);
            moved.insert(place, (flood_tables.insert_account(&peer, account, now), words[Self::SALT] ^ peer.salt()));
        }
        for mut entry in (0..self.entries.len()).map(|place| self.entries.read(place)) {
            if let Some(&(place, change)) = moved.get(&entry.account.into()).filter(|_| entry.is_pending(now)) {
                entry.account = place as u16;
                entry.key ^= change;
                flood_tables.insert_entry(&entry, now);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_face_is_laid_out_as_it_was_released() {
        macro_rules! offsets {
            ($($field:ident)*) => { [$(std::mem::offset_of!(FaceV1, $field)),*] };
        }
        let offsets =
            offsets!(key last_active renewed spent is_renewing hits has_had_data drained unacked vlan peer local);
        assert_eq!((offsets, size_of::<FaceV1>()), ([0, 16, 24, 32, 40, 48, 56, 64, 72, 88, 96, 128], 160));
    }
}
