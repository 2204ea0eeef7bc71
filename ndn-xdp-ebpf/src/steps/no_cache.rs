//! Tagging arriving Data with NoCache, so that the forwarder delivers it without storing it.

use ndn_xdp_common::{
    Reason,
    config::PrefixKey,
    cs::admission::Tagging,
    rewrite::{hint::Monitor, no_cache::tag},
    wire::lp::HAS_CACHE_POLICY,
};

use super::{admission, forgery, hint, splice};
use crate::sys::{
    maps::{Access, config},
    state::{Input, Rewrite},
    xdp::XdpBuffer,
};

#[inline(always)]
pub fn is_due(input: &Input, prefix: &mut PrefixKey, monitors: &mut Access<Monitor>) -> bool {
    let tagging = config().tagging;
    if input.frame.lp.has(HAS_CACHE_POLICY) || tagging == Tagging::NONE {
        return false;
    }
    let is_unwanted = admission::check_prefix(input, prefix).is_err()
        || admission::is_refused_for_sure(input)
        || forgery::has_poisoned_name(input)
        || hint::is_held_fresh(input, monitors)
        || tagging == Tagging::REFUSED && admission::would_be_refused(input);
    is_unwanted && input.is_for_this_host()
}

global_fn! {
    pub fn add_tag(buffer: XdpBuffer, input: &Input, rewrite: &mut Rewrite) -> Result<(), Reason> {
        let Rewrite { bytes, head } = rewrite;
        tag(bytes, head, &input.copy, &input.frame, input.iface.mtu as usize).ok_or(Reason::OverMtu)?;
        splice::replace_head(buffer, input, rewrite)
    }
}
