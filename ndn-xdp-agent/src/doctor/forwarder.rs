//! Whether the forwarder does what we ask of it, has its faces where we are, and caches as we do.

use std::collections::BTreeMap;

use ndn_xdp_core::{
    name,
    policy::{FaceUri, Policy},
    text::printable,
};

use super::Finding;
use crate::{
    forwarder::{
        Address, Error, Forwarder,
        datasets::{ForwarderFace, StoreSettings},
    },
    kernel::{Device, Devices, Fib},
};

/// `ours` are the interfaces that ndn-xdp is, or would be, on.
pub async fn examine(address: Address, policy: &Policy, devices: &Devices, ours: &[u32]) -> Vec<Finding> {
    const ERASE: &str = "cs/erase";
    const STAYS: &str = "so forged Data stays in its store";
    let socket = printable(&address.socket.to_string_lossy());
    let nothing = name::with_digest(b"\x08\x07ndn-xdp", &rand::random());
    let forwarder = Forwarder::new(address).0;
    let erase = match forwarder.erase(&nothing).await {
        Err(error @ Error::Unreachable(..)) => {
            let message = format!("{error}. Certificates cannot be fetched, nor forged Data erased there");
            return vec![Finding::warning("forwarder", message, "start NFD, or set `socket` under [forwarder]")];
        }
        Err(Error::TimedOut) => {
            let fix = "restart it if it is NFD. Another forwarder may not take NFD's commands; turn its own store off";
            return vec![Finding::warning("forwarder", format!("it listens at {socket}, but does not answer"), fix)];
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
    let mut findings = vec![Finding::ok("forwarder", format!("listens at {socket}")), erase];
    // Another forwarder than NFD may give neither report.
    findings.extend(forwarder.store_settings().await.map(|settings| examine_store(&settings, policy)));
    if let Ok(faces) = forwarder.faces().await {
        findings.extend(examine_faces(&faces, policy, devices, ours));
    }
    findings
}

fn examine_store(&StoreSettings { capacity, admits, serves }: &StoreSettings, policy: &Policy) -> Finding {
    const CHECK: &str = "forwarder's store";
    let ours = policy.store.capacity.0;
    if capacity == 0 || !admits || !serves {
        let state = format!("capacity {capacity}, admit {}, serve {}", on_or_off(admits), on_or_off(serves));
        Finding::ok(CHECK, format!("it is off ({state}). Ours is switched apart, by `ndn-xdp cs config`"))
    } else if capacity > ours as u64 {
        let fix = format!("set `capacity = {capacity}` under [store], to answer all that it could");
        Finding::warning(CHECK, format!("it holds {capacity} packets, and ours only {ours}"), fix)
    } else {
        Finding::ok(CHECK, format!("it holds {capacity} packets, and ours {ours}"))
    }
}

fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

fn examine_faces(faces: &[ForwarderFace], policy: &Policy, devices: &Devices, ours: &[u32]) -> Vec<Finding> {
    let is_covered = |device: &Device| {
        let is_at_or_above =
            |it: &Device| it.index == device.index || devices.above(it).iter().any(|up| up.index == device.index);
        ours.iter().filter_map(|&index| devices.with_index(index)).any(is_at_or_above)
    };
    let (fib, mut by_device) = (Fib::open().ok(), BTreeMap::<u32, Vec<&ForwarderFace>>::new());
    for face in faces {
        if let Some(device) =
            device_of(face, devices, fib.as_ref()).filter(|it| it.hardware != nix::libc::ARPHRD_LOOPBACK)
        {
            by_device.entry(device.index).or_default().push(face);
        }
    }
    let mut findings = Vec::new();
    for (device, faces) in by_device.iter().filter_map(|(&index, faces)| Some((devices.with_index(index)?, faces))) {
        let name = printable(&device.name);
        let example = printable(&faces[faces.len() - 1].remote);
        let check = format!("{name} faces");
        let has = format!("the forwarder has {} there, such as {example}", faces.len());
        let other_port = faces.iter().find_map(|face| match face.local.parse() {
            Ok(FaceUri::Udp(local) | FaceUri::Zoned(local, _)) if face.uri().is_some_and(|it| !it.is_group()) => {
                policy.faces.udp_ports.iter().all(|port| port.0 != usize::from(local.port())).then_some(local.port())
            }
            _ => None,
        });
        findings.push(match (is_covered(device), other_port) {
            (false, _) => {
                Finding::warning(&check, format!("{has}, and ndn-xdp is not on it"), format!("add --iface {name}"))
            }
            (true, Some(port)) => {
                let fix = format!("add {port} to `udp_ports` under [faces]");
                Finding::warning(
                    &check,
                    format!("the forwarder has a face there on port {port}, which we leave alone"),
                    fix,
                )
            }
            (true, None) => Finding::ok(&check, has),
        });
    }
    findings
}

/// Gives nothing for a face that is on neither Ethernet nor UDP.
fn device_of<'a>(face: &ForwarderFace, devices: &'a Devices, fib: Option<&Fib>) -> Option<&'a Device> {
    match (face.local.parse().ok()?, face.uri()?) {
        (FaceUri::Interface(name), _) | (_, FaceUri::Zoned(_, name)) => devices.named(&name),
        (FaceUri::Udp(local), FaceUri::Udp(remote)) => devices.with_index(fib?.exit(local.ip(), remote.ip())?),
        _ => None,
    }
}
