//! Network namespaces and the veth pairs between them.

use std::{ffi::OsStr, fs::File, os::fd::AsRawFd, process::Command, thread};

use anyhow::{Context, Result};
use ndn_xdp_common::wire::envelope::Mac;
use nix::sched::{CloneFlags, setns, unshare};

use crate::process;

/// One end of a veth pair: its name and its MAC.
pub type End<'a> = (&'a str, Mac);

pub struct Netns(File);

impl Netns {
    pub fn new() -> Result<Self> {
        let made = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace (this needs root)")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })?;
        made.run("ip link set lo up")?;
        Ok(made)
    }

    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` in the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// The process gets SIGTERM if the thread that starts it ends first.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM", "nsenter"]).arg(format!("--net={}", self.path())).arg(program);
        command
    }

    /// Runs a command line that needs no quoting, and gives its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        // It ends by itself, so it is spared the two programs that `command` puts before it.
        self.enter(|| process::output(Command::new(words.next().unwrap_or_default()).args(words)))
    }

    /// Writes to a file of an interface in sysfs. Only a sysfs that is mounted in the namespace shows its interfaces.
    pub fn set_in_sysfs(&self, file: &str, value: &str) -> Result<()> {
        let script = format!("mount -t sysfs sysfs /sys && echo {value} > /sys/class/net/{file}");
        process::output(self.command("unshare").args(["--mount", "sh", "-c", &script])).map(drop)
    }

    pub fn connect(&self, (name, mac): End<'_>, peer: &Self, (peer_name, peer_mac): End<'_>) -> Result<()> {
        let other = peer.path();
        self.run(&format!(
            "ip link add {name} address {mac} type veth peer name {peer_name} address {peer_mac} netns {other}"
        ))?;
        self.run(&format!("ip link set {name} up"))?;
        peer.bring_up(peer_name)?;
        self.bring_up(name)
    }

    /// Returns once the kernel has noticed the carrier, because frames are dropped until then.
    pub fn bring_up(&self, name: &str) -> Result<()> {
        self.run(&format!("ip link set {name} up"))?;
        super::wait_for("a link", || Ok(self.run(&format!("ip link show {name}"))?.contains("state UP").then_some(())))
    }

    /// Moves an interface here from this process's namespace.
    pub fn take(&self, name: &str) -> Result<()> {
        process::output(Command::new("ip").args(["link", "set", name, "netns", &self.path()])).map(drop)
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
