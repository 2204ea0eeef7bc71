//! Whether the forwarder does what we ask of it.

use ndn_xdp_core::{name, text::printable};

use super::Finding;
use crate::forwarder::{Address, Error, Forwarder};

pub async fn examine(address: Address) -> Vec<Finding> {
    const ERASE: &str = "cs/erase";
    const STAYS: &str = "so forged Data stays in its store";
    let socket = printable(&address.socket.to_string_lossy());
    let nothing = name::with_digest(b"\x08\x07ndn-xdp", &rand::random());
    let erase = match Forwarder::new(address).0.erase(&nothing).await {
        Err(error @ Error::Unreachable(..)) => {
            let message = format!("{error}. Certificates cannot be fetched, nor forged Data erased there");
            return vec![Finding::warning("forwarder", message, "start NFD, or set `socket` under [forwarder]")];
        }
        Ok(_) => Finding::ok(ERASE, "authorised"),
        Err(Error::Refused(code @ (401 | 403), _)) => Finding::warning(
            ERASE,
            format!("not authorised ({code}), {STAYS}"),
            "set `certificate` and `key_file` under [forwarder], and give that certificate the `cs` privilege \
             under `authorizations` in nfd.conf",
        ),
        Err(error) => Finding::warning(ERASE, format!("{error}, {STAYS}"), "turn the forwarder's own store off"),
    };
    vec![Finding::ok("forwarder", format!("listens at {socket}")), erase]
}
