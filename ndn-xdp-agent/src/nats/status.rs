//! What the leader says of itself, and reading that from outside.

use std::time::Duration;

use anyhow::{Context, Result};
use ndn_xdp_core::{controller::config::Config, name::Name, policy::RouterName};
use serde::{Deserialize, Serialize};

use super::{
    CONTROLLER, Login,
    jetstream_store::{JetStreamStore, STATUS},
};

/// Scripts rely on these keys.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub leader: String,
    pub leader_pid: u32,
    pub updated: String,
    pub periods: u64,
    pub history: usize,
    pub routers: usize,
    pub silent_monitors: Vec<RouterName>,
    /// Reports that this leader has refused.
    pub rejected: u64,
    pub seconds: f64,
    pub white_list: usize,
    /// The best of it.
    pub names: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub name: Name,
    pub monitor: String,
}

/// What the leader stored at the end of its latest period.
pub async fn read(config: &Config) -> Result<Status> {
    let client = Login::read(&config.nats, CONTROLLER)?.connect_once().await.context("cannot connect to NATS")?;
    let stored = JetStreamStore::open(&client, Duration::from_secs(5)).await?.keys.get(STATUS).await?;
    let status: Status = serde_json::from_slice(&stored.context("no controller has had a report from a router yet")?)?;
    // The margin is for clocks that differ.
    let age = humantime::parse_rfc3339(&status.updated)?.elapsed().unwrap_or_default();
    anyhow::ensure!(
        age < 3 * config.period.0 + Duration::from_secs(10),
        "no controller has planned since {}",
        status.updated
    );
    Ok(status)
}
