//! Earlier layouts of the pinned maps, where they differ from today's: the faces and the flood tables. Layout 2 differs
//! only in how their keys are made.

use std::collections::HashMap;

use bytemuck::{Pod, Zeroable};
use ndn_xdp_common::{
    face,
    face::{Approach, Direction, Exit, Face, FaceKey, Framing, Unacked},
    pit::{Account, AccountSet, Claim, Head, Peer, PitEntry, PitEntrySet},
    set_hash::SetHasher,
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

/// Earlier layouts made the key of a UDP face by SipHash.
pub fn rekey(face: Face, hasher: &SetHasher) -> Face {
    let peer = FaceKey::new(&face.flow_out(), Direction::Out, 0, VlanTag::NONE, hasher).peer;
    if face.key.transport == 0 { face } else { Face { key: FaceKey { peer, ..face.key }, ..face } }
}

pub fn is_link_scoped(face: &Face) -> bool {
    face::is_link_scoped(&face.flow_out(), Direction::Out)
}

impl FaceV1 {
    /// Only a face that the forwarder has answered is kept. It goes on getting the single frames that it got, up to
    /// `mtu`, and on Ethernet their NDNLPv2 fragments. How a datagram is to be cut must be learned.
    pub fn upgrade(&self, mtu: usize) -> Option<Face> {
        if self.has_had_data == 0 {
            return None;
        }
        let flow = outbound(&self.key, self.peer, self.local);
        let is_group = self.peer.mac.is_group();
        let is_udp = flow.transport.is_udp();
        let inbound = FlowKey { from: self.peer, to: if is_group { self.peer } else { self.local }, ..flow };
        let tag = if self.vlan == 0 { VlanTag::NONE } else { VlanTag::new(ETHERTYPE_VLAN, self.vlan as u16) };
        let marks = if is_group { IpMarks::ONE_HOP } else { IpMarks::PLAIN };
        Some(Face {
            key: self.key,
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

fn upgrade_account(words: AccountV1) -> Account {
    let mut account = Account::zeroed();
    bytemuck::bytes_of_mut(&mut account)[..size_of::<AccountV1>()].copy_from_slice(bytemuck::bytes_of(&words));
    account.ports = Zeroable::zeroed();
    account.is_unseen = 0;
    account
}

pub struct EarlierFloodTables {
    accounts: Vec<Account>,
    entries: Volatile<PitEntry>,
    devices: Devices,
}

impl EarlierFloodTables {
    pub(super) fn open(source: Source<'_>, layout: u64, entry_sets: usize) -> Result<Self> {
        // Layout 1 had an account for each port of a host, and two entries in a set.
        let (accounts, ways) = if layout == LAYOUT {
            let table = Volatile::<AccountV1>::open(source, "ACCOUNTS", 8192)?;
            ((0..table.len()).map(|place| upgrade_account(table.read(place))).collect(), 2)
        } else {
            let table = Volatile::<Account>::open(source, "ACCOUNTS", AccountSet::COUNT as usize * AccountSet::WAYS)?;
            ((0..table.len()).map(|place| table.read(place)).collect(), PitEntrySet::WAYS)
        };
        Ok(Self { accounts, entries: Volatile::open(source, "PENDING", ways * entry_sets)?, devices: Devices::read()? })
    }

    pub fn upgrade(&self, flood_tables: &mut KernelFloodTables, hasher: &SetHasher, now: Time) {
        // For each old place, the new one and its peer.
        let mut moved = HashMap::<usize, (usize, Peer)>::new();
        for (place, account) in self.accounts.iter().enumerate().filter(|(_, account)| account.key.ifindex != 0) {
            let ifindex = account.key.ifindex;
            let flow = outbound(&account.key, account.peer, account.local);
            let peer = Peer::of(&flow, Direction::Out, (ifindex, self.devices.segment(ifindex)), hasher);
            flood_tables.note_face(&peer, now);
            moved.insert(place, (flood_tables.insert_account(&peer, *account, now), peer));
        }
        for mut entry in (0..self.entries.len()).map(|place| self.entries.read(place)) {
            if let Some((place, peer)) = moved.get(&entry.account.into()).filter(|_| entry.is_pending(now)) {
                entry.account = *place as u16;
                // An entry keeps only the start of a longer name. That one meets no answer, and counts until it expires.
                if (1..=Head::BYTES).contains(&entry.head().len) {
                    entry.key = Claim::key_of(hasher.components(entry.head().bytes()), peer);
                }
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
