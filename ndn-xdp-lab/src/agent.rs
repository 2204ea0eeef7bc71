//! The real `ndn-xdp run` in a namespace, driven through its command line.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Netns, Process, priority, process, wait_for};

const POLICY: &str = "policy.toml";

pub struct Agent {
    pub process: Process,
    pub instance: String,
    binary: PathBuf,
    folder: TempDir,
}

impl Agent {
    /// `arguments` follow `run`, and need no quoting.
    pub fn start(binary: &Path, netns: &Netns, arguments: &str, policy: &str) -> Result<Self> {
        let folder = TempDir::with_prefix("ndn-xdp-")?;
        let instance = format!("lab-{:08x}", rand::random::<u32>());
        fs::write(folder.path().join(POLICY), policy)?;
        let process = spawn(binary, netns, &instance, folder.path(), arguments)?;
        let mut agent = Self { process, instance, binary: binary.to_owned(), folder };
        // The BPF verifier takes most of a second, which must not hold up the traffic of another lab.
        priority::lowered_during(agent.process.pid(), || agent.await_start())?;
        Ok(agent)
    }

    /// Starts the same instance again, once its process has been stopped.
    pub fn restart(&mut self, netns: &Netns, arguments: &str) -> Result<()> {
        self.process = spawn(&self.binary, netns, &self.instance, self.folder.path(), arguments)?;
        self.await_start()
    }

    /// The same with another binary, as in an upgrade.
    pub fn restart_as(&mut self, binary: &Path, netns: &Netns, arguments: &str) -> Result<()> {
        self.binary = binary.to_owned();
        self.restart(netns, arguments)
    }

    fn await_start(&mut self) -> Result<()> {
        wait_for("the agent", || {
            ensure!(self.process.0.try_wait()?.is_none(), "the agent did not start: {}", self.log()?.trim());
            Ok(process::output(&mut self.command("policy show")).ok().map(drop))
        })
    }

    pub fn policy_file(&self) -> PathBuf {
        self.folder.path().join(POLICY)
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(["--instance", &self.instance]).args(arguments.split_whitespace());
        command
    }

    pub fn json(&self, arguments: &str) -> Result<Value> {
        Ok(serde_json::from_str(&process::output(self.command(arguments).arg("--json"))?)?)
    }

    pub fn load(&self, policy: &str) -> Result<()> {
        let file = self.policy_file();
        fs::write(&file, policy)?;
        process::output(self.command("policy load").arg(file)).map(drop)
    }

    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("log"))?)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        // One that was killed, or had `--keep`, has left its pins.
        _ = self.process.stop(nix::sys::signal::Signal::SIGTERM);
        _ = self.command("detach").output();
    }
}

fn spawn(binary: &Path, netns: &Netns, instance: &str, folder: &Path, arguments: &str) -> Result<Process> {
    let mut command = netns.command(binary);
    command
        .args(["--instance", instance, "run", "--policy"])
        .arg(folder.join(POLICY))
        .args(arguments.split_whitespace());
    // A namespace does not hide the socket of the host's own forwarder.
    command.env("NDN_CLIENT_TRANSPORT", format!("unix://{}/no-forwarder", folder.display()));
    Process::start(command.stderr(fs::File::create(folder.join("log"))?))
}
