//! The kernel's helpers, maps and contexts, behind safe types. All the `unsafe` code is here.
#![allow(unsafe_code, reason = "kernel helpers and map memory are raw pointers")]

#[macro_use]
pub mod buffer;
#[macro_use]
pub mod global_fn;

pub mod helpers;
pub mod maps;
pub mod memory;
pub mod scratch;
pub mod skb;
pub mod state;
pub mod trace;
pub mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects a program that can reach this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
