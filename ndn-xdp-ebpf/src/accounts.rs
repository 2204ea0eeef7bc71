//! Finding and opening the account of a frame's face.

use ndn_xdp_common::{
    Outcome,
    face::{Direction, FaceKey, ends},
    flood::{Account, AccountSet},
    layout::{FaceRoles, Scratch},
    wire::{envelope::Tag, require},
};

use crate::{
    maps::{ACCOUNTS, ADDRESSES, config, meters, value},
    memory::opaque,
    read::{ARRIVING, LEAVING},
    roles,
};

/// Fills `account`. It fails with `NewFace` if the forwarder is to hear nothing from this address.
#[inline(always)]
pub fn of(scratch: &mut Scratch, direction: Direction) -> Result<&'static mut Account, Outcome> {
    let (route, secret) = (&scratch.frame.envelope.route, &config().secret);
    let key = FaceKey::new(route, direction, scratch.ifindex, Tag::NONE, secret);
    let set = AccountSet::place(&key, secret);
    let accounts = value(ACCOUNTS.get_ptr_mut(set)).ok_or(Outcome::NoBuffer)?;
    if let Some(way) = accounts.find(&key) {
        scratch.account = set as usize * AccountSet::WAYS + way;
        return Ok(&mut accounts.0[opaque(way) % AccountSet::WAYS]);
    }
    scratch.account_key = key;
    open_account(scratch, set, if direction == Direction::In { ARRIVING } else { LEAVING })?;
    current(scratch)
}

#[inline(always)]
pub fn current(scratch: &Scratch) -> Result<&'static mut Account, Outcome> {
    let set = value(ACCOUNTS.get_ptr_mut((scratch.account / AccountSet::WAYS) as u32)).ok_or(Outcome::NoBuffer)?;
    Ok(&mut set.0[opaque(scratch.account) % AccountSet::WAYS])
}

stage! {
    fn open_account(scratch, set: u32, direction: u32) {
        let (key, is_arriving) = (scratch.account_key, direction == ARRIVING);
        let route = &scratch.frame.envelope.route;
        let is_group = route.to.mac.is_group();
        // What this host only routes never reaches the forwarder, and would never be answered.
        let is_transit = is_arriving && route.carrier.is_udp() && !is_group && ADDRESSES.get_ptr(&route.to.ip).is_none();
        require(!is_transit, Outcome::OtherAddress)?;
        let (settings, meters) = (&config().flood, meters().ok_or(Outcome::NoBuffer)?);
        let needs_token = is_arriving && !is_group && settings.has_shares != 0;
        if needs_token && !meters.admits_address(key.ifindex, scratch.now, settings) {
            require(roles::has(scratch, FaceRoles::EXEMPT), Outcome::NewFace)?;
        }

        let accounts = value(ACCOUNTS.get_ptr_mut(set)).ok_or(Outcome::NoBuffer)?;
        let way = opaque(accounts.vacancy(scratch.now).ok_or(Outcome::NoBuffer)?) % AccountSet::WAYS;
        scratch.account = set as usize * AccountSet::WAYS + way;
        let (account, route) = (accounts.open(way, key, scratch.now), &scratch.frame.envelope.route);
        let (peer, local) = ends(route, if is_arriving { Direction::In } else { Direction::Out });
        (account.peer, account.local, account.vlan) = (*peer, *local, scratch.tag.id().into());
        // The Ethernet group is one face that nobody can multiply, and its sync traffic is never answered.
        (account.owes_token, account.is_established) = (needs_token.into(), (is_group && !route.carrier.is_udp()).into());
        Ok(())
    }
}
