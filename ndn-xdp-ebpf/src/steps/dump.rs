//! Copying the frames that we answer or drop to `ndn-xdp dump`. The forwarder never sees them.

use ndn_xdp_common::{
    Reason,
    config::{FaceRoles, PrefixKey},
};

use super::{parse, roles};
use crate::sys::{
    helpers::{now, send_dumped_frame},
    maps::{are_verdicts_current, config, is_dumped_prefix},
    state::{Counters, Input},
};

#[inline(always)]
pub fn offer(input: &mut Input, prefix: &mut PrefixKey, counters: &mut Counters, reason: Reason) {
    if config().dump.is_on != 0 {
        core::hint::cold_path();
        dump_if_wanted(input, prefix, counters, reason as u32);
    }
}

global_fn! {
    fn dump_if_wanted(input: &mut Input, prefix: &mut PrefixKey, counters: &mut Counters, reason: u32) -> () {
        input.now = now();
        // An agent that is killed leaves the dump on.
        if !are_verdicts_current(input.now) || config().dump.lists_faces != 0 && !roles::has(input, FaceRoles::DUMPED) {
            return;
        }
        if config().dump.lists_prefixes != 0 {
            parse::make_prefix_key(input, prefix);
            if !is_dumped_prefix(prefix) {
                return;
            }
        }
        input.event.kind = reason;
        input.event.at = input.now;
        input.event.ifindex = input.iface.ifindex.into();
        if send_dumped_frame(input).is_err() {
            counters.count(Reason::DumpLost);
        }
    }
}
