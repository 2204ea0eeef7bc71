//! Making the frames of a reply, in XDP's buffer or in TC's.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    face::{Direction, Face, Host, ends},
    hash::scramble,
    reply::{FragmentPlan, Outgoing, flow_back},
    require,
    wire::{
        BytesMut, MAX_PACKET,
        checksum::Sum,
        envelope::{IpFields, MIN_FRAME, Transport, VLAN_TAG, VlanTag},
    },
};

use crate::sys::{
    buffer::Buffer,
    helpers::random,
    maps::{ARENA, Access, SLOTS, config},
    memory::{fence, load, store},
    state::{Input, Reply},
};

/// Fills the reply's `plan`, `flow` and `exit` for the Data that was found, if `face` may be answered.
#[inline(always)]
pub fn plan(input: &Input, face: &mut Face, hosts: &mut Access<Host>, reply: &mut Reply) -> Result<(), Reason> {
    let config = config();
    face.check_approach(input.flow(), input.tag, input.now)?;
    reply.plan = FragmentPlan::new(reply.stored.packet.len, &input.frame, &face.framing, config)?;
    require(!is_rate_limited(input) || is_within_rate(input, hosts), Reason::OverRate)?;
    let allowance = if input.is_udp() { &config.udp_allowance } else { &config.ethernet_allowance };
    face.permit(reply.plan.size, allowance, input.now)?;
    flow_back(&mut reply.flow, input.flow(), face);
    reply.exit = face.exit;
    Ok(())
}

#[inline(always)]
fn is_rate_limited(input: &Input) -> bool {
    config().peer_limit.burst_ns != 0 && input.is_udp()
}

global_fn! {
    fn is_within_rate(input: &Input, hosts: &mut Access<Host>) -> bool {
        let host = hosts.of(&ends(input.flow(), Direction::In).0.ip);
        host.is_some_and(|host| !host.backlog.exceeds(&config().peer_limit, input.now))
    }
}

global_fn! {
    fn count_against_rate(input: &Input, reply: &Reply, hosts: &mut Access<Host>) -> () {
        if let Some(host) = hosts.of(&reply.flow.to.ip) {
            host.backlog.add(reply.plan.size, &config().peer_limit, input.now);
        }
    }
}

#[inline(always)]
pub fn count_hit(input: &Input, reply: &Reply, face: &mut Face, hosts: &mut Access<Host>) {
    if is_rate_limited(input) {
        count_against_rate(input, reply, hosts);
    }
    face.count_hit(reply.plan.size, input.now);
    if let Some(slot) = SLOTS.get(reply.stored.slot) {
        // Two cores may lose one of two simultaneous counts. That is cheaper than a locked add, and
        // replacement does not need more.
        store(&slot.hits, load(&slot.hits) + 1);
        store(&slot.last_used, input.now.0);
    }
}

/// Writes the headers of a reply that is one frame, for the usual one with no call.
#[inline(always)]
pub fn write_only_headers(input: &Input, reply: &mut Reply) -> Result<(), Reason> {
    if !reply.plan.is_bare(&input.frame.lp) || reply.flow.tag != VlanTag::NONE {
        return write_data_headers(input, reply, 0);
    }
    let mut sum = Sum::default();
    let mut id = 0;
    if reply.flow.transport != Transport::ETHERNET {
        sum = reply.stored.whole_sum(ARENA.get(reply.stored.region).ok_or(Reason::Replaced)?);
        id = scramble(next_sequence(reply)) as u32;
    }
    let ip = IpFields::whole(reply.exit.marks, id);
    reply.outgoing.put_bare(reply.headers.fixed_mut(), &reply.flow, (reply.plan.size, sum), &ip);
    Ok(())
}

/// In TC the kernel's helpers make the UDP checksum, from a field of all ones.
#[inline(always)]
pub fn blank_udp_checksum(reply: &mut Reply) {
    if reply.flow.transport.is_udp() {
        reply.headers.set_pair(reply.outgoing.checksum_at(), 0xffff);
    }
}

global_fn! {
    /// Writes the headers of the reply's frame number `index`.
    pub fn write_data_headers(input: &Input, reply: &mut Reply, index: usize) -> Result<(), Reason> {
        let starts_packet = reply.plan.starts_link_packet(index);
        let sequence = if starts_packet { next_sequence(reply) } else { reply.sequence };
        let ip = reply.plan.ip_fields(index, reply.exit.marks, scramble(sequence) as u32);
        let Reply { outgoing, headers, plan, flow, .. } = reply;
        outgoing.begin(headers, flow, Outgoing::fragment_size(plan, index, &input.frame.lp), &ip);
        verifier_barrier(outgoing);
        outgoing.put_fragment_header(headers, (plan, index, sequence), (&input.copy, &input.frame.lp));
        if flow.transport.is_udp() && starts_packet {
            let region = ARENA.get(reply.stored.region).ok_or(Reason::Replaced)?;
            let body = reply.stored.sum(region, reply.plan.link_payload(index));
            seal_udp(reply, body.fold().into());
        }
        Ok(())
    }
}

global_fn! {
    /// Writes the envelope of a link packet of `len` bytes that carries no Data.
    pub fn write_envelope(reply: &mut Reply, len: usize) -> () {
        let ip = IpFields::whole(reply.exit.marks, scramble(next_sequence(reply)) as u32);
        reply.outgoing.begin(&mut reply.headers, &reply.flow, len, &ip);
    }
}

global_fn! {
    /// Writes the UDP checksum, given the sum of all that follows the headers.
    pub fn seal_udp(reply: &mut Reply, body_sum: u64) -> () {
        reply.outgoing.seal_udp(&mut reply.headers, &reply.flow, Sum::of_word(body_sum));
    }
}

#[inline(always)]
pub fn write_data_frame(buffer: impl Buffer, reply: &Reply, offset: usize) -> Result<(), Reason> {
    buffer.resize(reply.outgoing.padded_len(&reply.flow))?;
    fill_data_frame(buffer, reply, offset)
}

/// Fills a frame of the right size with the reply's headers, and the stored packet's bytes from `offset`. It fails if the
/// agent has changed the entry meanwhile, so a torn packet is never sent.
#[inline(always)]
pub fn fill_data_frame(buffer: impl Buffer, reply: &Reply, offset: usize) -> Result<(), Reason> {
    let outgoing = &reply.outgoing;
    let stored = &reply.stored;
    fill_around_body(buffer, reply)?;
    let region = ARENA.get(stored.region).ok_or(Reason::Replaced)?;
    let body = region.slice::<MAX_PACKET>(stored.packet.at + offset, outgoing.body).ok_or(Reason::Replaced)?;
    buffer.store_body(outgoing.headers, body)?;
    fence(config());
    let slot = SLOTS.get(stored.slot).ok_or(Reason::Replaced)?;
    require(load(&slot.version) == stored.version, Reason::Replaced)
}

/// Sizes the frame and writes all but its body.
#[inline(always)]
pub fn write_header_frame(buffer: impl Buffer, reply: &Reply) -> Result<(), Reason> {
    buffer.resize(reply.outgoing.padded_len(&reply.flow))?;
    fill_around_body(buffer, reply)
}

#[inline(always)]
fn fill_around_body(buffer: impl Buffer, reply: &Reply) -> Result<(), Reason> {
    const MAX_PADDING: usize = MIN_FRAME + VLAN_TAG;
    static ZEROS: [u8; MAX_PADDING] = [0; MAX_PADDING];
    let used = reply.outgoing.unpadded_len();
    let len = reply.outgoing.padded_len(&reply.flow);
    buffer.store_headers(reply)?;
    if used < len { buffer.store_head::<MAX_PADDING>(used, &ZEROS, len - used) } else { Ok(()) }
}

/// Our fragments share the peer's reassembler with the forwarder's, which count up from zero. So ours start at a
/// random place far from there.
#[inline(always)]
fn next_sequence(reply: &mut Reply) -> u64 {
    if reply.sequence == 0 {
        reply.sequence = 1 << 63 | u64::from(random()) << 30;
    }
    reply.sequence += 1;
    reply.sequence
}
