//! What one agent pins and the next reads. Changing a number here needs a new [`Manifest::LAYOUT`], and a migration.

use core::mem::offset_of;

use super::Manifest;
use crate::{
    cs::{record, record::Slot},
    face::{Approach, Exit, Face, FaceKey, FaceSet, Framing, Unacked},
    hash::NameHash,
    iface::IfaceState,
    pit::{Account, AccountSet, Holding, PitEntry, PitEntrySet, SenderSet},
    wire::{Span, envelope::Endpoint},
};

macro_rules! assert_layout {
    ($name:ident, $size:literal: $($field:ident $offset:literal),*) => {
        assert_eq!(size_of::<$name>(), $size, stringify!($name));
        $(assert_eq!(offset_of!($name, $field), $offset, stringify!($name.$field));)*
    };
}

#[test]
fn the_store() {
    assert_eq!(Manifest::LAYOUT, 3);
    assert_layout!(Manifest, 64: layout 0, netns 8, secret 16, handover_mask 32, slots 40, regions 48, pending_sets 56);
    assert_layout!(Slot, 64: version 0, place 8, shape 16, fresh_until 24, last_used 32, hits 40, is_unverified 48);
    assert_eq!(Slot::shape(1, Span { at: 2, len: 3 }), 0x3_0002_0001);
    assert_eq!((record::DIGEST, record::REGION, record::REGION_WITH_SLACK), (32, 1_048_576, 1_060_864));
    assert_eq!(size_of::<NameHash>(), 8);
}

#[test]
fn the_faces() {
    assert_eq!((FaceSet::COUNT, FaceSet::WAYS), (16384, 4));
    assert_layout!(Face, 256: key 0, last_active 16, renewed 24, spent 32, is_renewing 40, hits 48, held_until 56,
        is_answered 64, approach 72, framing 112, exit 128, peer 152, local 184, backlog 216, unacked 224,
        answerer 240, seen_untagged 248);
    assert_layout!(FaceKey, 16: ifindex 0, vlan 4, transport 6, peer 8);
    assert_layout!(Approach, 40: ifindex 0, vlan 4, from 8, to 16, address 24);
    assert_layout!(Framing, 16: mtu 0, link_packet 4, has_ip_fragments 8, has_link_fragments 12);
    assert_layout!(Exit, 24: ifindex 0, tag 8, marks 16);
    assert_layout!(Endpoint, 32: mac 0, ip 8, port 24);
    assert_layout!(IfaceState, 128: tagged_ifindex 80);
    assert_layout!(Unacked, 16: newest 0, bits 8);
}

#[test]
fn the_flood_tables() {
    assert_eq!((AccountSet::COUNT, AccountSet::WAYS, PitEntrySet::WAYS), (8192, 8, 4));
    assert_eq!((SenderSet::COUNT, size_of::<SenderSet>()), (131_072, 64));
    assert_layout!(Account, 264: key 0, ports 16, holding 24, is_established 56, last_active 64, interests 72, drops 80,
        data 88, nacks 96, is_known 104, opened 112, answers 120, first_answer 128, is_unseen 136, nameless 144,
        prefixes_until 152, sequence 160, replies 168, vlan 176, peer 184, local 216, longest_ns 248, longest_at 256);
    assert_layout!(Holding, 32: admitted 0, answered 8, expired 16, limit_index 24);
    assert_layout!(PitEntry, 64: key 0, born 8, ends 16, account 24, size 26, name_len 28, variants 29, spare 30,
        has_data 31, name 32);
}
