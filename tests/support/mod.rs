pub mod cases;
pub mod decode;
pub mod harness;
mod hosts;
pub mod interpreter;
pub mod keys;
pub mod offline;
mod port_release;
pub mod tcx;
pub mod testbed;
pub mod traffic;
pub mod tun;
pub mod turns;
mod wire;

use std::{
    io::Write,
    path::{Path, PathBuf},
    sync::LazyLock,
};

pub use harness::Inspect;
pub use hosts::*;
pub use ndn_xdp::OBJECT;
pub use ndn_xdp_common::{
    Reason,
    wire::{envelope::Mac, lp, tlv},
};
pub use ndn_xdp_lab::{packets::*, *};
pub use testbed::{Setup, Testbed};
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

/// `cargo xtask test` names a file in `NDN_XDP_SKIPPED`, and sums it up at the end.
pub fn announce_skip(why: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    say(&format!("SKIPPED {test}: {why}"));
    if let Some(file) = std::env::var_os("NDN_XDP_SKIPPED") {
        let mut file = std::fs::OpenOptions::new().append(true).open(file).unwrap();
        file.write_all(format!("{why}\t{test}\n").as_bytes()).unwrap();
    }
}

/// A program at the lowest priority, for a test in the background.
pub fn in_background(program: impl AsRef<std::ffi::OsStr>) -> std::process::Command {
    let mut command = std::process::Command::new("chrt");
    command.args(["--idle", "0"]).arg(program);
    command
}

/// A figure that must be there. `None` is less than any number, so a bare comparison would pass without it.
pub fn figure(value: &serde_json::Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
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

/// Starts a test that uses the kernel, in a turn of that [`turns::Kind`].
macro_rules! needs_root {
    () => {
        needs_root!(Short);
    };
    ($turn:ident) => {
        needs!(nix::unistd::geteuid().is_root(), "it needs root; run `cargo xtask test`");
        $crate::support::turns::take($crate::support::turns::Kind::$turn);
    };
}

/// Outside data is not part of the repository, so CI may lack it.
macro_rules! needs_data {
    () => {
        if !shared_data().exists() {
            return $crate::support::announce_skip(NO_DATA);
        }
    };
}

pub const NO_DATA: &str = "the outside data is not in ../shared/data";

/// NFD is in no package registry, so CI may lack it too.
macro_rules! needs_nfd {
    () => {
        needs_nfd!(Long);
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
    ($($turn:ident)?) => {
        needs!(Site::is_installed(), NO_NATS);
        needs_root!($($turn)?);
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
