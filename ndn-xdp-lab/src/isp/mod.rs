//! Five routers under one controller, each with its own kernel programs and forwarder.
//!
//! ```text
//!        producer
//!           r1
//!   r4 ─ r2 ── r3 ─ r5      consumers at all but r1; attackers at r4 and r5
//! ```

pub mod demo;
mod layout;
mod traffic;

use std::{
    fs,
    os::unix::net::UnixListener,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use ndn_xdp_common::wire::envelope::Mac;
use serde_json::Value;

use self::layout::{DATA_SIZE, LINKS, OUTSIDE, mac, neighbours};
pub use self::{
    layout::{CAPACITY, MONITORS, ROUTERS},
    traffic::{Offered, Traffic},
};
use crate::{
    Agent, Netns, Nfd, Port, Producer, Site, Worker,
    forwarder::{ETHERNET_MTU, Face, Faces, Forwarder},
    packets, process, wait_for,
};

/// Half the default, so that the demo is short.
pub const SHORT_PERIOD: Duration = Duration::from_secs(1);
const SERVER: &str = "198.18.0.1";

pub struct Namespaces {
    routers: Vec<Netns>,
    /// Has the consumers and the producer.
    outside: Netns,
    /// Has NATS and the controllers, and a link `mgmtN` to each router.
    pub hub: Netns,
}

impl Namespaces {
    pub fn new() -> Result<Self> {
        let routers: Vec<Netns> = ROUTERS.iter().map(|_| Netns::new()).collect::<Result<_>>()?;
        let (outside, hub) = (Netns::new()?, Netns::new()?);
        let netns = |router: u8| &routers[usize::from(router) - 1];
        for (a, b) in LINKS {
            netns(a).connect((&format!("to{b}"), mac(a, b)), netns(b), (&format!("to{a}"), mac(b, a)))?;
        }
        hub.run(&format!("ip address add {SERVER}/32 dev lo"))?;
        for router in ROUTERS {
            let own = (&*format!("to{OUTSIDE}"), mac(router, OUTSIDE));
            let far = (&*format!("to{router}"), mac(OUTSIDE, router));
            netns(router).connect(own, &outside, far)?;
            netns(router).connect(("mgmt", packets::mac(router)), &hub, (&format!("mgmt{router}"), packets::mac(0)))?;
            hub.run(&format!("ip address add 198.18.{router}.1/24 dev mgmt{router}"))?;
            netns(router).run(&format!("ip address add 198.18.{router}.2/24 dev mgmt"))?;
            netns(router).run(&format!("ip route add {SERVER} via 198.18.{router}.1"))?;
        }
        Ok(Self { routers, outside, hub })
    }
}

pub struct Isp<'a> {
    pub agents: Vec<Agent>,
    /// The part of each router's policy that names its forwarder.
    sockets: Vec<String>,
    _forwarders: Vec<(Option<Nfd<'a>>, Option<Worker>)>,
    _producer: Producer,
    /// Interests for the consumers' contents that have left the network.
    escaped: Arc<AtomicU64>,
    pub site: Site<'a>,
    namespaces: &'a Namespaces,
    period: Duration,
}

impl<'a> Isp<'a> {
    /// The routers start alone, and neither NATS nor a controller runs yet. The forwarders store nothing.
    pub fn start(binary: &Path, namespaces: &'a Namespaces, with_nfd: bool, period: Duration) -> Result<Self> {
        let topology: String = LINKS.map(|(a, b)| format!("r{a} r{b} 1\n")).concat();
        let face = |a: u8, b: u8| format!("r{a} r{b} ether://[{}] to{b}\n", mac(b, a));
        let faces: String = LINKS.map(|(a, b)| face(a, b) + &face(b, a)).concat();
        let arguments = format!(
            "links --faces faces --gateways r1 --monitors {MONITORS} --contents {CAPACITY} --period {period:?} --server tls://{SERVER}"
        );
        let site = Site::place(binary, &namespaces.hub, &[("links", &topology), ("faces", &faces)], &arguments)?;

        let (mut agents, mut sockets, mut forwarders) = (Vec::new(), Vec::new(), Vec::new());
        for (router, netns) in ROUTERS.into_iter().zip(&namespaces.routers) {
            let routes = site.path(&format!("routers/r{router}/routes.nfdc"));
            let upstream = LINKS.iter().find(|link| link.0 == router).map_or(OUTSIDE, |link| link.1);
            if with_nfd {
                let nfd = Nfd::start(netns)?;
                nfd.nfdc("cs config admit off serve off")?;
                process::output(nfd.tool("nfdc").arg("-f").arg(&routes))?;
                nfd.route(
                    "/demo",
                    &format!("ether://[{}] local dev://to{upstream} persistency permanent", mac(upstream, router)),
                )?;
                sockets.push(nfd.policy());
                forwarders.push((Some(nfd), None));
            } else {
                let socket = routes.with_file_name("socket");
                forwarders.push((None, Some(built_in(router, netns, upstream, &routes, &socket)?)));
                sockets.push(format!("[forwarder]\nsocket = '{}'\n", socket.display()));
            }
            let interfaces: String = neighbours(router).map(|neighbour| format!(" --iface to{neighbour}")).collect();
            agents.push(Agent::start(binary, netns, &interfaces, &format!("[store]\ncapacity = {CAPACITY}"))?);
        }

        let escaped = Arc::new(AtomicU64::new(0));
        let honest = packets::name(traffic::VIDEOS);
        let counter = escaped.clone();
        let producer = Producer::on_ethernet(
            Port::tap(&namespaces.outside, "to1")?,
            mac(OUTSIDE, 1),
            Duration::ZERO,
            move |name| {
                counter.fetch_add(name.starts_with(&honest).into(), Relaxed);
                packets::sized_data(name, DATA_SIZE)
            },
        );
        Ok(Self { agents, sockets, _forwarders: forwarders, _producer: producer, escaped, site, namespaces, period })
    }

    /// Gives every router that admission, with or without the policy that `controller place` wrote for it.
    pub fn load(&self, admission: &str, is_coordinated: bool) -> Result<()> {
        let period = self.period;
        for ((router, agent), socket) in ROUTERS.iter().zip(&self.agents).zip(&self.sockets) {
            let own = format!(
                "[store]\ncapacity = {CAPACITY}\n[admission]\npolicy = '{admission}'\nperiod = '{period:?}'\n{socket}"
            );
            let placed = self.site.path(&format!("routers/r{router}/policy.toml"));
            let file = placed.with_file_name("whole.toml");
            fs::write(&file, if is_coordinated { fs::read_to_string(placed)? + &own } else { own })?;
            process::output(agent.command("policy load").arg(file))?;
        }
        Ok(())
    }

    pub fn statuses(&self) -> Result<Vec<Value>> {
        process::side_by_side(self.agents.len(), |router| self.agents[router].json("status"))
    }

    pub fn await_coordination(&self) -> Result<()> {
        wait_for("the white-list", || Ok(self.statuses()?.iter().all(is_coordinated).then_some(())))
    }

    pub fn traffic(&self) -> Result<Traffic> {
        Traffic::new(&self.namespaces.outside, self.escaped.clone())
    }
}

/// Whether a router follows a plan, and holds or routes to most of the white-list.
pub fn is_coordinated(status: &Value) -> bool {
    let known: Option<u64> = ["held", "routed"].iter().map(|key| status["network"][key].as_u64()).sum();
    status["network"]["coordinated"] == true && known >= Some((MONITORS * CAPACITY * 3 / 4) as u64)
}

/// It takes its routes to the monitors from the file that is meant for `nfdc`.
fn built_in(router: u8, netns: &Netns, upstream: u8, routes: &Path, socket: &Path) -> Result<Worker> {
    let faces: Vec<(u8, Face)> = neighbours(router)
        .enumerate()
        .map(|(port, neighbour)| (neighbour, Face::Neighbour(port, mac(neighbour, router))))
        .collect();
    let mut table: Vec<(Vec<u8>, Face)> =
        faces.iter().filter(|face| face.0 == upstream).map(|face| (packets::name("/demo"), face.1)).collect();
    for line in fs::read_to_string(routes)?.lines().filter_map(|line| line.strip_prefix("route add ")) {
        let face =
            faces.iter().find(|face| line.contains(&mac(face.0, router).to_string())).context("a route has no face")?;
        table.push((packets::name(line.split(' ').next().unwrap_or_default()), face.1));
    }
    let port = |neighbour: u8| Ok((Port::tap(netns, &format!("to{neighbour}"))?, mac(router, neighbour)));
    let listener = UnixListener::bind(socket)?;
    listener.set_nonblocking(true)?;
    let mut faces = Faces::default();
    faces.listen(listener);
    for (port, mac) in neighbours(router).map(port).collect::<Result<Vec<(Port, Mac)>>>()? {
        faces.add_port(port, mac, ETHERNET_MTU);
    }
    Ok(Forwarder::new(faces, table).start())
}
