//! A real NFD in a namespace, with a socket and a key chain of its own.

use std::{
    fs,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Netns, Process, process, wait_for};

/// NFD's defaults for Ethernet and UDP. It listens on nothing else but its socket.
const CONFIG: &str = r"
log { default_level WARN
      LpReliability WARN }
tables { cs_max_packets 65536 }
face_system {
  unix { path {SOCKET} }
  udp { listen yes
        mcast yes }
  ether { listen yes
          mcast yes }
}
authorizations { authorize { certfile any
  privileges { faces x
               fib x
               cs x
               strategy-choice x } } }
rib { localhost_security { trust-anchor { type any } } }
";

pub struct Nfd<'a> {
    netns: &'a Netns,
    pub process: Process,
    home: TempDir,
}

impl<'a> Nfd<'a> {
    pub fn is_installed() -> bool {
        process::is_on_path("nfd") && process::is_on_path("nfdc")
    }

    pub fn start(netns: &'a Netns) -> Result<Self> {
        Self::start_with(netns, |config| config)
    }

    /// `reliability_log` is the level at which link reliability logs; `nfdc` does not show its counters.
    pub fn start_logging(netns: &'a Netns, reliability_log: &str) -> Result<Self> {
        Self::start_with(netns, |config| {
            config.replace("LpReliability WARN", &format!("LpReliability {reliability_log}"))
        })
    }

    /// `edit` may change the text of its configuration.
    pub fn start_with(netns: &'a Netns, edit: impl FnOnce(String) -> String) -> Result<Self> {
        let home = TempDir::with_prefix("ndn-xdp-nfd-")?;
        let socket = home.path().join("nfd.sock").display().to_string();
        let config = edit(CONFIG.replace("{SOCKET}", &socket));
        fs::write(home.path().join("nfd.conf"), config)?;
        let mut command = tool(netns, &home, "nfd");
        command.arg("--config").arg(home.path().join("nfd.conf")).stderr(fs::File::create(home.path().join("log"))?);
        let mut process = Process::start(&mut command)?;
        wait_for("NFD", || {
            ensure!(
                process.0.try_wait()?.is_none(),
                "NFD did not start: {}",
                fs::read_to_string(home.path().join("log"))?
            );
            Ok(if fs::exists(&socket)? { nfdc(netns, &home, "route list").ok() } else { None })
        })?;
        Ok(Self { netns, process, home })
    }

    /// The part of a policy that points the agent at this NFD.
    pub fn policy(&self) -> String {
        format!("[forwarder]\nsocket = '{}/nfd.sock'\n", self.home.path().display())
    }

    /// An NDN program that talks to this NFD.
    pub fn tool(&self, program: &str) -> Command {
        tool(self.netns, &self.home, program)
    }

    pub fn nfdc(&self, arguments: &str) -> Result<String> {
        nfdc(self.netns, &self.home, arguments)
    }

    /// Creates a face with `nfdc face create`, routes `prefix` to it, and gives its number.
    pub fn route(&self, prefix: &str, face: &str) -> Result<String> {
        let created = self.nfdc(&format!("face create {face}"))?;
        let id = created.split_whitespace().find_map(|word| word.strip_prefix("id=")).context("nfdc gave no face")?;
        self.nfdc(&format!("route add {prefix} {id}"))?;
        Ok(id.to_owned())
    }

    /// Starts a producer of ndn-tools, and waits for its route.
    pub fn serve(&self, program: &str, prefix: &str, arguments: &[&str], input: &[u8]) -> Result<Process> {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, input)?;
        let mut command = self.tool(program);
        command.arg("-q").args(arguments).arg(prefix).stdin(fs::File::open(&file)?).stdout(Stdio::null());
        let process = Process::start(&mut command)?;
        wait_for("a route", || Ok(self.nfdc("fib list")?.contains(prefix).then_some(())))?;
        Ok(process)
    }

    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.home.path().join("log"))?)
    }
}

fn tool(netns: &Netns, home: &TempDir, program: &str) -> Command {
    at_home(netns.command(program), home)
}

fn nfdc(netns: &Netns, home: &TempDir, arguments: &str) -> Result<String> {
    netns.enter(|| process::output(at_home(Command::new("nfdc"), home).args(arguments.split_whitespace())))
}

fn at_home(mut command: Command, home: &TempDir) -> Command {
    command.env("NDN_CLIENT_PIB", "pib-memory:").env("NDN_CLIENT_TPM", "tpm-memory:");
    command.env("HOME", home.path()).env("NDN_CLIENT_TRANSPORT", format!("unix://{}/nfd.sock", home.path().display()));
    command
}
