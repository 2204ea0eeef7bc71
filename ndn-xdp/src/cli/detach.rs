use anyhow::Result;
use ndn_xdp_agent::control::socket::{Error, Instance, Request};
use serde_json::json;

use super::output::Output;

pub fn run(instance: &Instance, output: Output) -> Result<()> {
    let was_running = match instance.ask::<()>(&Request::Detach) {
        Err(Error::NotRunning(_)) => instance.clean_up()?,
        reply => reply.map(|()| true)?,
    };
    let text = if was_running { "detached" } else { "nothing was attached" };
    output.print(&json!({ "detached": was_running }), |_| text.into())
}
