//! What `controller place` writes, put to work in one namespace: a real NATS server and controllers.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Result, ensure};
use ndn_xdp_agent::nats::{CONTROLLER, Login, PLANS, parts};
use ndn_xdp_core::controller::{
    message,
    message::{Assignment, Held, Plan},
};
use ndn_xdp_files as files;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Netns, Process, packets, process, wait_for};

pub struct Site<'a> {
    netns: &'a Netns,
    binary: PathBuf,
    pub placement: Value,
    pub controllers: Vec<Process>,
    pub server: Option<Process>,
    folder: TempDir,
}

impl<'a> Site<'a> {
    pub fn is_installed() -> bool {
        process::is_on_path("nats-server")
    }

    /// `files` are names and contents, which `arguments` of `controller place` may refer to.
    pub fn place(binary: &Path, netns: &'a Netns, files: &[(&str, &str)], arguments: &str) -> Result<Self> {
        ensure!(Self::is_installed(), "`nats-server` is not on PATH: install the package of that name");
        let folder = TempDir::with_prefix("ndn-xdp-site-")?;
        files.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
        let mut place = Command::new(binary);
        place
            .current_dir(folder.path())
            .args(["controller", "place", "--json", "--out", "site"])
            .args(arguments.split_whitespace());
        let placement = serde_json::from_str(&process::output(&mut place)?)?;
        Ok(Self { netns, binary: binary.to_owned(), placement, controllers: Vec::new(), server: None, folder })
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join("site").join(file)
    }

    pub fn monitors(&self) -> Vec<&str> {
        self.placement["monitors"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|monitor| monitor["router"].as_str())
            .collect()
    }

    /// Adds to one of the files, and gives its path.
    pub fn extend(&self, file: &str, more: &str) -> Result<PathBuf> {
        fs::write(self.path(file), fs::read_to_string(self.path(file))? + more)?;
        Ok(self.path(file))
    }

    pub fn start_server(&mut self) -> Result<()> {
        let log = self.path("nats/log");
        let mut command = self.netns.command("nats-server");
        command.current_dir(self.path("nats")).args(["-c", "nats.conf"]).stderr(fs::File::create(&log)?);
        let server = self.server.insert(Process::start(&mut command)?);
        wait_for("NATS", || {
            let log = fs::read_to_string(&log)?;
            ensure!(server.0.try_wait()?.is_none(), "NATS did not start: {log}");
            Ok(log.contains("Server is ready").then_some(()))
        })
    }

    fn controller(&self) -> Command {
        let mut command = self.netns.command(&self.binary);
        command.args(["controller", "--config"]).arg(self.path("controller/controller.toml"));
        command
    }

    pub fn start_controller(&mut self) -> Result<()> {
        let log = fs::OpenOptions::new().create(true).append(true).open(self.path("controller/log"))?;
        let process = Process::start(self.controller().stderr(log))?;
        self.controllers.push(process);
        Ok(())
    }

    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&process::output(self.controller().args(["status", "--json"]))?)?)
    }

    /// Sends `message` in parts, with the credentials of a router, or else of the controller.
    pub fn publish(&self, router: Option<&str>, subject: &str, message: &[u8]) -> Result<()> {
        let section = match router {
            Some(router) => files::read_policy(&self.path(&format!("routers/{router}/policy.toml")))?.network.nats,
            None => files::read_controller_config(&self.path("controller/controller.toml"))?.nats,
        };
        let login = Login::read(&section, router.unwrap_or(CONTROLLER))?;
        self.netns.enter(|| {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let client = login.connect_once().await?;
                parts::publish(&client, subject, message).await?;
                client.flush().await?;
                // The server has read it all by the time that it refuses or answers a request.
                _ = tokio::time::timeout(Duration::from_millis(200), client.request("nobody", "".into())).await;
                Ok(())
            })
        })
    }

    /// Plays the controller. Each entry is a name that `monitor` holds, and whether it stays fresh.
    pub fn publish_plan(&self, period: Duration, monitor: &str, entries: &[(&str, bool)]) -> Result<()> {
        let names: Vec<Vec<u8>> = entries.iter().map(|entry| packets::name(entry.0)).collect();
        let held = |is_fresh: bool| if is_fresh { Held::Fresh } else { Held::Stale };
        let entries = names
            .iter()
            .zip(entries)
            .map(|(name, entry)| Assignment { name, monitor: 0, held: held(entry.1) })
            .collect();
        let plan = Plan { period_ms: period.as_millis() as u64, monitors: vec![monitor], entries, refused: None };
        self.publish(None, PLANS, &message::encode(&plan))
    }
}
