//! What this process is allowed to do.

use std::fs;

const NET_ADMIN: u32 = 12;
const SYS_ADMIN: u32 = 21;
const NEEDED: [(&str, u32); 3] = [("CAP_BPF", 39), ("CAP_PERFMON", 38), ("CAP_NET_ADMIN", NET_ADMIN)];

fn has(bit: u32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    effective.is_none_or(|bits| bits >> bit & 1 == 1)
}

pub fn may_mount() -> bool {
    has(SYS_ADMIN)
}

/// Those that the programs need and this process lacks.
pub fn missing_capabilities() -> Vec<&'static str> {
    let is_granted = |bit: u32| has(bit) || bit != NET_ADMIN && has(SYS_ADMIN);
    NEEDED.iter().filter(|needed| !is_granted(needed.1)).map(|needed| needed.0).collect()
}
