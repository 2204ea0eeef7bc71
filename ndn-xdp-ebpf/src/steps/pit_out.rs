//! The shadow PIT's outgoing side: ending the entries that the forwarder's Data and Nacks satisfy.

use ndn_xdp_common::{
    pit::Claim,
    wire::{lp::HAS_NACK, tlv},
};

use super::{parse, pit_accounts};
use crate::sys::state::{Input, Pit};

global_fn! {
    /// Call for each frame that leaves with a valid link header, once the input has its time and a Nack its name.
    pub fn on_outgoing(input: &Input, pit: &mut Pit) -> () {
        if !pit_accounts::find_recipients_account(input, pit) {
            return;
        }
        let Some(account) = pit.maps.account(&pit.lookup) else { return };
        account.last_active = input.now;
        account.vlan = input.tag.id().into();
        account.is_known = 1;
        if pit.lookup.peer.is_group != 0 {
            account.local = input.flow().from;
            account.is_established = 1;
        }
        let is_nack = input.frame.lp.has(HAS_NACK);
        if is_nack && input.frame.lp.index == 0 {
            account.nacks += 1;
        } else if input.frame.packet.kind == tlv::DATA {
            account.data += 1;
        } else {
            return;
        }
        let may_answer_prefix = !is_nack && input.now < account.prefixes_until;
        let key = Claim::key_of(input.set_hash, &pit.lookup.peer);
        if !(input.frame.packet.name.len != 0 && satisfy_key(input, pit, key) || may_answer_prefix && satisfy_any_prefix(input, pit)) {
            satisfy_nameless(input, pit);
        }
    }
}

global_fn! {
    fn satisfy_any_prefix(input: &Input, pit: &mut Pit) -> bool {
        pit.prefix_end = input.frame.packet.name.at;
        for _ in 0..parse::MAX_PREFIXES {
            if !parse::extend_prefix(input, &mut pit.prefix_end) {
                break;
            }
            if satisfy_prefix(input, pit) {
                return true;
            }
        }
        false
    }
}

global_fn! {
    /// True if an Interest for the name up to `prefix_end` was pending.
    fn satisfy_prefix(input: &Input, pit: &mut Pit) -> bool {
        satisfy_key(input, pit, Claim::key_of(parse::hash_of_prefix(input, pit.prefix_end), &pit.lookup.peer))
    }
}

/// What answers nothing else is taken to answer the neighbour's latest Interest whose name we could not read.
#[inline(always)]
fn satisfy_nameless(input: &Input, pit: &mut Pit) {
    if let Some(account) = pit.maps.account(&pit.lookup).filter(|account| account.nameless != 0) {
        account.nameless -= 1;
        let key = Claim::nameless_key(account.nameless, &pit.lookup.peer);
        satisfy_key(input, pit, key);
    }
}

global_fn! {
    fn satisfy_key(input: &Input, pit: &mut Pit, key: u64) -> bool {
        let is_data = !input.frame.lp.has(HAS_NACK);
        pit.maps.tables().and_then(|mut tables| tables.answer(&mut pit.lookup, key, is_data, input.now)).is_some()
    }
}
