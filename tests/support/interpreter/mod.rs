//! Runs the XDP program and the TC reply program one instruction at a time, in order to count them. Virtual machines have no counter for that.
//!
//! It starts from what the kernel's maps hold, and its clock stands still.

mod memory;

use std::collections::HashSet;

use aya::maps::MapInfo;
use aya_obj::{
    Object,
    generated::{bpf_func_id::*, bpf_insn},
};
use ndn_xdp_agent::kernel;

use self::memory::Memory;
use super::{Harness, OBJECT, Program};

const STACK: u64 = 512;
const MOST_CALLS: u64 = 8;
const LOOPBACK: u64 = 1;

/// Offsets in `xdp_md`, and in `__sk_buff`.
const XDP_DATA: u64 = 0;
const XDP_DATA_END: u64 = 4;
const XDP_IFINDEX: u64 = 12;
const SKB_LEN: u64 = 0;
const SKB_IFINDEX: u64 = 40;
const SKB_DATA: u64 = 76;
const SKB_DATA_END: u64 = 80;
const TC_ACT_REDIRECT: u64 = 7;

pub struct Interpreter {
    /// Of both programs. XDP's starts at zero.
    code: Vec<bpf_insn>,
    reply_start: usize,
    memory: Memory,
    xdp_context: u64,
    skb_context: u64,
    frame: u64,
    frame_len: u64,
    stack: u64,
    now: u64,
    /// How often each instruction has been run.
    pub counts: Vec<u64>,
}

impl Interpreter {
    pub fn of(harness: &mut Harness) -> Self {
        let programs = [Program::Xdp, Program::Reply];
        let ids =
            programs.map(|it| harness.engine.programs.loaded(it).unwrap().info().unwrap().map_ids().unwrap().unwrap());
        let maps: Vec<MapInfo> = ids.concat().into_iter().map(|id| MapInfo::from_id(id).unwrap()).collect();
        let mut object = Object::parse(OBJECT).unwrap();
        let declared = std::mem::take(&mut object.maps);
        // The kernel keeps 15 bytes of a name. A map that the program does not use has no place.
        let place = |name: &str| maps.iter().position(|map| map.name() == &name.as_bytes()[..name.len().min(15)]);
        let places = declared.iter().map(|(name, map)| (name.as_str(), place(name).map_or(-1, |it| it as i32), map));
        let sections: HashSet<usize> = object.functions.keys().map(|(section, _)| *section).collect();
        object.relocate_maps(places, &sections).unwrap();
        object.relocate_calls(&sections).unwrap();
        let [xdp, reply] =
            programs.map(|it| &object.functions[&object.programs[it.name()].function_key()].instructions[..]);
        let code = [xdp, reply].concat();
        let mut memory = Memory::new(maps, harness.cpu);
        let [xdp_context, skb_context, frame, stack] =
            [24, 192, 4096, STACK * MOST_CALLS].map(|size| memory.add(vec![0; size as usize]));
        for (field, value) in [
            (xdp_context + XDP_DATA, frame),
            (xdp_context + XDP_IFINDEX, LOOPBACK),
            (skb_context + SKB_DATA, frame),
            (skb_context + SKB_IFINDEX, LOOPBACK),
        ] {
            memory.store(field, 4, value);
        }
        let counts = vec![0; code.len()];
        let now = kernel::now().0;
        Self { counts, code, reply_start: xdp.len(), memory, xdp_context, skb_context, frame, frame_len: 0, stack, now }
    }

    /// Gives the verdict and the frame afterwards.
    pub fn run(&mut self, program: Program, frame: &[u8]) -> (i32, Vec<u8>) {
        self.memory.bytes(self.frame, frame.len() as u64).copy_from_slice(frame);
        self.resize(frame.len() as u64);
        let (start, context) = match program {
            Program::Xdp => (0, self.xdp_context),
            Program::Reply => (self.reply_start, self.skb_context),
            _ => panic!("{} is not known here", program.name()),
        };
        let verdict = self.call(start, [context, 0, 0, 0, 0], self.stack + STACK * MOST_CALLS);
        (verdict as i32, self.memory.bytes(self.frame, self.frame_len).to_vec())
    }

    fn resize(&mut self, len: u64) {
        self.frame_len = len;
        self.memory.store(self.skb_context + SKB_LEN, 4, len);
        for end in [self.xdp_context + XDP_DATA_END, self.skb_context + SKB_DATA_END] {
            self.memory.store(end, 4, self.frame + len);
        }
    }

    /// Adds to the one's-complement sum whose inverse is at `offset` of the frame.
    fn add_to_checksum(&mut self, offset: u64, sum: u64) {
        let total = (!self.memory.load(self.frame + offset, 2) & 0xffff) + sum;
        self.memory.store(self.frame + offset, 2, !((total & 0xffff) + (total >> 16)));
    }

    /// RFC 9669 has the encoding.
    fn call(&mut self, mut next: usize, arguments: [u64; 5], stack_top: u64) -> u64 {
        let mut registers = [0; 11];
        registers[1..6].copy_from_slice(&arguments);
        registers[10] = stack_top;
        loop {
            let it = self.code[next];
            self.counts[next] += 1;
            next += 1;
            let to = it.dst_reg() as usize;
            let from = it.src_reg() as usize;
            let immediate = it.imm as i64 as u64;
            let operand = if it.code & 8 == 0 { immediate } else { registers[from] };
            let size = [4, 2, 1, 8][usize::from(it.code >> 3 & 3)];
            let offset = it.off as i64 as u64;
            let to_address = registers[to].wrapping_add(offset);
            let from_address = registers[from].wrapping_add(offset);
            match (it.code & 7, it.code) {
                (_, 0x18) => {
                    let upper = u64::from(self.code[next].imm as u32);
                    next += 1;
                    registers[to] = match from {
                        2 => self.memory.element(it.imm as usize, vec![0; 4]) + upper,
                        _ => upper << 32 | u64::from(it.imm as u32),
                    };
                }
                (_, 0x95) => return registers[0],
                (_, 0x85) => {
                    let arguments = registers[1..6].try_into().unwrap();
                    registers[0] = match from {
                        0 => self.helper(it.imm as u32, arguments),
                        _ => self.call(next.wrapping_add(immediate as usize), arguments, stack_top - STACK),
                    };
                }
                (_, 0xdb) => {
                    assert_eq!(it.imm, 0xe1, "the only atomic operation is an exchange");
                    let old = self.memory.load(to_address, 8);
                    self.memory.store(to_address, 8, std::mem::replace(&mut registers[from], old));
                }
                (_, 0xdc) => registers[to] = registers[to].swap_bytes() >> (64 - it.imm),
                (1, _) => registers[to] = self.memory.load(from_address, size),
                (2, _) => self.memory.store(to_address, size, immediate),
                (3, _) => self.memory.store(to_address, size, registers[from]),
                (class @ (4 | 7), code) => registers[to] = compute(code, class == 7, registers[to], operand),
                (class, code) => {
                    if is_taken(code, class == 5, registers[to], operand) {
                        next = next.wrapping_add(offset as usize);
                    }
                }
            }
        }
    }

    fn helper(&mut self, number: u32, [first, second, third, fourth, _]: [u64; 5]) -> u64 {
        let is = |helper| number == helper as u32;
        if is(BPF_FUNC_map_lookup_elem) {
            return self.memory.look_up(first as u32 as usize, second);
        } else if is(BPF_FUNC_ktime_get_ns) || is(BPF_FUNC_jiffies64) {
            return self.now;
        } else if is(BPF_FUNC_xdp_get_buff_len) {
            return self.frame_len;
        } else if is(BPF_FUNC_xdp_adjust_tail) {
            self.resize(self.frame_len.wrapping_add(second) & u64::from(u32::MAX));
        } else if is(BPF_FUNC_skb_change_tail) {
            self.resize(second);
        } else if is(BPF_FUNC_l4_csum_replace) {
            self.add_to_checksum(second, fourth);
        } else if is(BPF_FUNC_redirect) {
            return TC_ACT_REDIRECT;
        } else if is(BPF_FUNC_xdp_load_bytes) || is(BPF_FUNC_skb_load_bytes) {
            self.memory.copy(third, self.frame + second, fourth);
        } else if is(BPF_FUNC_xdp_store_bytes) || is(BPF_FUNC_skb_store_bytes) {
            self.memory.copy(self.frame + second, third, fourth);
        } else {
            assert!(is(BPF_FUNC_ringbuf_output) || is(BPF_FUNC_get_prandom_u32), "helper {number} is not known here");
        }
        0
    }
}

fn signed(value: u64, is_wide: bool) -> i64 {
    if is_wide { value as i64 } else { i64::from(value as i32) }
}

fn compute(code: u8, is_wide: bool, left: u64, right: u64) -> u64 {
    let (mask, shift) = if is_wide { (u64::MAX, right % 64) } else { (u32::MAX.into(), right % 32) };
    let left = left & mask;
    let right = right & mask;
    mask & match code >> 4 {
        0 => left.wrapping_add(right),
        1 => left.wrapping_sub(right),
        2 => left.wrapping_mul(right),
        3 => left.checked_div(right).unwrap_or(0),
        4 => left | right,
        5 => left & right,
        6 => left << shift,
        7 => left >> shift,
        8 => left.wrapping_neg(),
        9 => left.checked_rem(right).unwrap_or(left),
        10 => left ^ right,
        11 => right,
        12 => (signed(left, is_wide) >> shift) as u64,
        _ => panic!("the instruction {code:#x} is not known here"),
    }
}

fn is_taken(code: u8, is_wide: bool, left: u64, right: u64) -> bool {
    let left = signed(left, is_wide);
    let right = signed(right, is_wide);
    // Extending the sign keeps the order of unsigned numbers too.
    let unsigned = (left as u64).cmp(&(right as u64));
    match code >> 4 {
        0 => true,
        1 => left == right,
        2 => unsigned.is_gt(),
        3 => unsigned.is_ge(),
        4 => left & right != 0,
        5 => left != right,
        6 => left > right,
        7 => left >= right,
        10 => unsigned.is_lt(),
        11 => unsigned.is_le(),
        12 => left < right,
        13 => left <= right,
        _ => panic!("the jump {code:#x} is not known here"),
    }
}
