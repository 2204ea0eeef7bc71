//! Whether the systemd unit can read what the policy names. It has neither root's power over files nor its view of them.

use std::path::Path;

use ndn_xdp_core::policy::Policy;
use ndn_xdp_files as files;

use super::Finding;
use crate::{Setup, kernel};

const CHECK: &str = "service";
const UNITS: [&str; 2] = ["/lib/systemd/system/ndn-xdp.service", "/etc/systemd/system/ndn-xdp.service"];

pub fn is_installed() -> bool {
    UNITS.iter().any(|unit| Path::new(unit).exists())
}

/// `as_root` is what root could read.
pub fn examine(policy: &Policy, file: Option<&Path>, as_root: &Setup) -> Finding {
    let file = file.and_then(|file| std::path::absolute(file).ok());
    let socket = &as_root.forwarder.socket;
    let can_connect = || std::os::unix::net::UnixStream::connect(socket).is_ok();
    let could_connect = can_connect();
    let obstacle = || {
        let read = file.as_deref().map(files::read_policy).transpose().and_then(|_| Setup::read(policy));
        match read {
            Err(error) => Some(error.to_string()),
            // A schema's anchor that cannot be read is only noted.
            Ok(setup) => setup.trust.notes.into_iter().find(|note| !as_root.trust.notes.contains(note)),
        }
        .or_else(|| (could_connect && !can_connect()).then(|| format!("{}: cannot connect to it", socket.display())))
    };
    match kernel::as_the_service(obstacle) {
        Ok(None) => Finding::ok(CHECK, "it can read the policy's files"),
        Ok(Some(obstacle)) => Finding::error(
            CHECK,
            format!("root can, but the service cannot use {obstacle}"),
            "it sees nothing under /home, /root or /tmp, and opens only what permissions give the user root: \
             move the file to /etc/ndn-xdp, and `chown root` it",
        ),
        Err(error) => Finding::warning(CHECK, format!("cannot look with its rights: {error}"), "run `doctor` as root"),
    }
}
