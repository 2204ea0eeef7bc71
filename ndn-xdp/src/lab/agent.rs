//! The real `ndn-xdp run` in a namespace, driven through its command line.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::{Netns, Process, process, wait_for};

pub struct Agent {
    pub process: Process,
    pub instance: String,
    binary: PathBuf,
    folder: TempDir,
}

impl Agent {
    /// `arguments` follow `run`, and need no quoting.
    pub fn start(binary: &Path, netns: &Netns, arguments: &str, policy: &str) -> Result<Self> {
        let (folder, instance) = (TempDir::with_prefix("ndn-xdp-")?, format!("lab-{:08x}", rand::random::<u32>()));
        let policy_file = folder.path().join("policy.toml");
        fs::write(&policy_file, policy)?;
        let mut command = netns.command(binary);
        command.args(["--instance", &instance, "run", "--policy"]).arg(policy_file).args(arguments.split_whitespace());
        // A namespace does not hide the socket of the host's own forwarder.
        command.env("NDN_CLIENT_TRANSPORT", format!("unix://{}/no-forwarder", folder.path().display()));
        let process = Process::start(command.stderr(fs::File::create(folder.path().join("log"))?))?;
        let mut agent = Self { process, instance, binary: binary.to_owned(), folder };
        wait_for("the agent", || {
            ensure!(agent.process.0.try_wait()?.is_none(), "the agent did not start: {}", agent.log()?.trim());
            Ok(agent.json("status").ok())
        })?;
        Ok(agent)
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
        let file = self.folder.path().join("policy.toml");
        fs::write(&file, policy)?;
        process::output(self.command("policy load").arg(file)).map(drop)
    }

    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("log"))?)
    }
}
