pub mod cases;
pub mod decode;
mod hosts;
pub mod keys;
pub mod offline;
pub mod scene;
pub mod tcx;
pub mod traffic;
pub mod tun;
pub mod turns;
mod wire;

use std::{
    io::Write,
    path::{Path, PathBuf},
    sync::LazyLock,
};

pub use hosts::*;
pub use ndn_xdp::lab::{packets::*, *};
pub use ndn_xdp_common::{
    Outcome,
    wire::{envelope::Mac, lp, tlv},
};
pub use scene::{Scene, Setup};
pub use wire::{Wire, set_offloads};

pub const CONSUMER: Mac = mac(1);
pub const ROUTER: Mac = mac(2);
pub const GROUP: Mac = Mac::new([0x01, 0x00, 0x5e, 0x00, 0x17, 0xaa]);
pub const HOUR: u64 = 3_600_000;

/// `NDN_XDP_BINARY` names another, to see whether a test catches an older one's fault.
pub fn binary() -> &'static Path {
    static OTHER: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("NDN_XDP_BINARY").map(PathBuf::from));
    OTHER.as_deref().unwrap_or(Path::new(env!("CARGO_BIN_EXE_ndn-xdp")))
}

/// Outside data, which is not part of the repository.
pub fn shared_data() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data")
}

/// Prints past the harness's capture.
pub fn say(line: &str) {
    std::io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}

pub fn announce_skip(why: &str) {
    say(&format!("SKIPPED {}: {why}", std::thread::current().name().unwrap_or("a test")));
}

/// Ends a test that cannot run, aloud. Under CI it fails instead.
macro_rules! needs {
    ($condition:expr, $why:expr) => {
        if !$condition {
            assert!(std::env::var_os("CI").is_none(), "cannot run: {}", $why);
            return $crate::support::announce_skip($why);
        }
    };
}

/// Starts a test that uses the kernel. One that loads the machine runs `alone`.
macro_rules! needs_root {
    ($($alone:ident)?) => {
        needs!(nix::unistd::geteuid().is_root(), "it needs root; run `cargo xtask test`");
        let _turn = $crate::support::turns::take(match stringify!($($alone)?) {
            "alone" => $crate::support::turns::Kind::Alone,
            _ => $crate::support::turns::Kind::Live,
        });
    };
}

/// NFD is in no package registry, so these are the only tests that CI may skip.
macro_rules! needs_nfd {
    () => {
        needs_nfd!(alone);
    };
    ($turn:ident) => {
        needs_root!($turn);
        if !Nfd::is_installed() {
            return $crate::support::announce_skip("nfd is not on PATH");
        }
    };
}

pub const NO_NATS: &str = "nats-server is not on PATH; run `cargo xtask test`";

macro_rules! needs_nats {
    ($($alone:ident)?) => {
        needs!(Site::is_installed(), NO_NATS);
        needs_root!($($alone)?);
    };
}

pub fn from_consumer(packet: &[u8]) -> Vec<u8> {
    ethernet(CONSUMER, ROUTER, packet)
}

pub fn from_router(packet: &[u8]) -> Vec<u8> {
    ethernet(ROUTER, CONSUMER, packet)
}

/// A packet whole, or in fragments that fill a link of MTU 1,500 as a forwarder's do.
pub fn link_packets(packet: &[u8]) -> Vec<Vec<u8>> {
    const FRAGMENT_HEADER: usize = 24;
    if packet.len() > 1500 { fragments(packet, 1500 - FRAGMENT_HEADER, rand::random()) } else { vec![packet.to_vec()] }
}

/// The Interest that asks for some Data, if its name can be read.
pub fn interest_for(data: &[u8]) -> Option<Vec<u8>> {
    let frame = from_consumer(&link_packets(data)[0]);
    Some(interest(ndn_xdp_common::wire::Frame::parse(&frame).ok()?.packet.name.of(&frame)))
}

/// An Interest with selectors, such as [`CAN_BE_PREFIX`].
pub fn selective(uri: &str, selectors: &[&[u8]]) -> Vec<u8> {
    interest_with(&name(uri), &[&selectors.concat(), &nonce()])
}

pub const CAN_BE_PREFIX: &[u8] = &[33, 0];
pub const MUST_BE_FRESH: &[u8] = &[18, 0];
pub const NO_CACHE: &[u8] = &[0xfd, 0x03, 0x34, 0x05, 0xfd, 0x03, 0x35, 0x01, 0x01];

pub fn number_field(kind: u64, number: u64) -> Vec<u8> {
    element(kind, &number.to_be_bytes())
}

pub fn with_vlan(control: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &control.to_be_bytes(), &frame[12..]].concat()
}

pub fn sleep_ms(millis: u64) {
    std::thread::sleep(std::time::Duration::from_millis(millis));
}

/// Tells a thread to end, also when the test fails.
pub struct StopOnDrop<'a>(pub &'a std::sync::atomic::AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, std::sync::atomic::Ordering::Relaxed);
    }
}
