//! The agent's end of a connection to its control socket.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::{net::UnixStream, time::sleep};

const HANG_UP_CHECK: Duration = Duration::from_millis(50);

/// Ends when the client has closed its end for reading too.
pub(super) async fn hang_up(stream: &UnixStream) {
    while stream.writable().await.is_ok() {
        if stream.try_write(&[]).is_err_and(|error| error.kind() != std::io::ErrorKind::WouldBlock) {
            return;
        }
        sleep(HANG_UP_CHECK).await;
    }
}

/// One line.
pub(super) fn encode(reply: Result<impl Serialize, String>) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&reply)?;
    line.push(b'\n');
    Ok(line)
}
