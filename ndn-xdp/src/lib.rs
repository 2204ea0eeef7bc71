//! ndn-xdp answers repeated NDN Interests from a Content Store in the Linux kernel.
//!
//! The product is the `ndn-xdp` command. This library has no stable API.

mod cli;

#[doc(hidden)]
pub use crate::cli::main;

/// The built BPF programs. `cargo xtask bpf` makes them from `ndn-xdp-ebpf`.
#[doc(hidden)]
pub static OBJECT: &[u8] = ndn_xdp_agent::kernel::include_bytes_aligned!("../bpf/ndn-xdp.o");
