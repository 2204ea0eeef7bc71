//! The forwarder of ndn-rs in a namespace, as a peer for the benchmark.

use std::{fs, net::UdpSocket, process::Stdio};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::{Netns, Process, Producer, process, wait_for};

/// It opens no UDP face from its configuration, and gives the number 2 to the first peer that speaks to it.
const CONFIG: &str = r#"
[cs]
admission_policy = "admit-all"
[[face]]
kind = "udp"
bind = "0.0.0.0:6363"
[[route]]
prefix = "/"
face = 2
[logging]
level = "warn"
"#;
const IDLE_PACKET: [u8; 2] = [100, 0];

pub struct NdnRs {
    pub process: Process,
    pub producer: Producer,
    _home: TempDir,
}

impl NdnRs {
    pub fn is_installed() -> bool {
        process::is_on_path("ndn-fwd")
    }

    /// It listens on every address of the namespace, and has a producer of the Data that `make` gives.
    pub fn start(netns: &Netns, make: fn(&[u8]) -> Vec<u8>) -> Result<Self> {
        let home = TempDir::with_prefix("ndn-xdp-ndn-rs-")?;
        let (config, log) = (home.path().join("config.toml"), home.path().join("log"));
        fs::write(&config, CONFIG)?;
        // It takes NFD's socket in /run, which a network namespace does not hide.
        let script = r#"mount -t tmpfs tmpfs /run && exec ndn-fwd --config "$0""#;
        let mut command = netns.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(config).env("HOME", home.path());
        let mut process = Process::start(command.stdout(Stdio::null()).stderr(fs::File::create(&log)?))?;
        wait_for("ndn-fwd", || {
            ensure!(process.0.try_wait()?.is_none(), "ndn-fwd did not start: {}", fs::read_to_string(&log)?);
            Ok(netns.run("ss --udp --listening --numeric")?.contains(":6363").then_some(()))
        })?;
        let socket = netns.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
        socket.send_to(&IDLE_PACKET, "127.0.0.1:6363")?;
        Ok(Self { process, producer: Producer::on_udp(socket, make)?, _home: home })
    }
}
