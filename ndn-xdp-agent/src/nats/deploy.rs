//! The files that a coordinated network needs: for NATS, for the controller and for each router.

use std::{
    collections::{HashMap, HashSet},
    fmt::Write as _,
    fs,
    io::Write as _,
    net::{Ipv4Addr, SocketAddr},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use ndn_xdp_core::{
    controller::config::Config,
    policy::{FaceUri, NatsSection, NetworkSection, RouterName, monitor_prefix},
    text::{FileError, printable},
    topology::Topology,
};
use ndn_xdp_files as files;
use petgraph::{graph::NodeIndex, visit::EdgeRef};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use super::{CONTROLLER, PLANS, REPORTS};

const NDN_PORT: u16 = 6363;

/// How one router reaches a neighbour.
pub struct Face {
    remote: FaceUri,
    /// Which an Ethernet face needs.
    interface: Option<String>,
}

pub type Faces = HashMap<(NodeIndex, NodeIndex), Face>;

/// Each router's name, with dashes for what a name may not have, and a number if that is not unique.
pub fn router_names(topology: &Topology) -> Vec<RouterName> {
    let mut taken = HashSet::new();
    let name = |label: &String| {
        let plain: String =
            label.chars().map(|c| if RouterName::allows(c) { c } else { '-' }).take(RouterName::MAX - 6).collect();
        let tries = std::iter::once(plain.clone()).chain((2..).map(|number| format!("{plain}-{number}")));
        tries
            .filter(|name| taken.insert(name.to_lowercase()))
            .find_map(|name| name.parse().ok())
            .expect("some number is free")
    };
    topology.graph.node_weights().map(name).collect()
}

fn directions(topology: &Topology) -> impl Iterator<Item = (NodeIndex, NodeIndex)> {
    topology.graph.edge_references().flat_map(|link| [(link.source(), link.target()), (link.target(), link.source())])
}

/// UDP faces on a /30 of 10.0.0.0/8 for each link.
pub fn numbered_faces(topology: &Topology) -> Faces {
    let face = |index: u32| {
        let address = Ipv4Addr::from_bits(10 << 24 | (index / 2 * 4 + 2 - index % 2));
        Face { remote: FaceUri::Udp(SocketAddr::from((address, NDN_PORT))), interface: None }
    };
    directions(topology).zip((0..).map(face)).collect()
}

/// Reads rows of a router, its neighbour, the face, and for Ethernet the interface.
pub fn read_faces(path: &Path, topology: &Topology) -> Result<Faces, FileError> {
    let names = router_names(topology);
    let routers: HashMap<String, NodeIndex> =
        names.iter().map(|name| name.as_str().to_lowercase()).zip(topology.graph.node_indices()).collect();
    let mut faces = Faces::new();
    for (number, line) in (1..).zip(files::read(path, ByteSize::mib(16))?.lines()) {
        let fail = |cause: String| FileError::new(path, Some(number), cause);
        let cells = line.split('#').next().unwrap_or_default().split([' ', '\t', ',', ';', '|']);
        let cells: Vec<&str> = cells.map(|cell| cell.trim_matches('"')).filter(|cell| !cell.is_empty()).collect();
        // Titles and headings come before the first face.
        if cells.is_empty() || faces.is_empty() && !line.contains("://") {
            continue;
        }
        let [router, neighbour, remote, ref rest @ ..] = cells[..] else {
            return Err(fail("expected a router, its neighbour and a face".into()));
        };
        let find = |name: &str| {
            routers
                .get(&name.to_lowercase())
                .copied()
                .ok_or_else(|| fail(format!("the topology has no router `{name}`")))
        };
        let interface = rest.first().map(|name| name.trim_start_matches("dev://").to_owned());
        let link = (find(router)?, find(neighbour)?);
        let remote = remote.parse().map_err(fail)?;
        if !topology.graph.contains_edge(link.0, link.1) {
            return Err(fail(format!("the topology has no link from {router} to {neighbour}")));
        }
        let interface = interface.filter(|_| matches!(remote, FaceUri::Ethernet(_)));
        let remote = match (remote, &interface) {
            (FaceUri::Udp(address), _) if address.port() == 0 => FaceUri::Udp((address.ip(), NDN_PORT).into()),
            (FaceUri::Interface(_), _) | (FaceUri::Ethernet(_), None) => {
                return Err(fail("expected a UDP address, or a MAC and then the router's interface".into()));
            }
            (remote, _) => remote,
        };
        if faces.insert(link, Face { remote, interface }).is_some() {
            return Err(fail(format!("{router} already has a face to {neighbour}")));
        }
    }
    match directions(topology).find(|link| !faces.contains_key(link)) {
        Some((from, to)) => Err(FileError::new(
            path,
            None,
            format!("it has no face from {} to {}", names[from.index()], names[to.index()]),
        )),
        None => Ok(faces),
    }
}

/// Writes everything into `folder`, which must be new or empty, so that nothing is lost. It takes over
/// the passwords and certificates that `earlier` has.
pub fn write(
    (folder, earlier): (&Path, Option<&Path>),
    topology: &Topology,
    faces: &Faces,
    monitors: &[NodeIndex],
    config: &Config,
) -> Result<()> {
    let is_empty = fs::read_dir(folder).map_or(true, |mut entries| entries.next().is_none());
    ensure!(
        is_empty,
        "{} is not empty; choose a new folder, and keep the passwords with --secrets",
        printable(&folder.to_string_lossy())
    );
    let save = |file: &str, text: &str| {
        let path = folder.join(file);
        let is_secret = ["password", "key", "nats.conf"].iter().any(|end| file.ends_with(end));
        fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| {
                fs::OpenOptions::new()
                    .write(true)
                    .create_new(true)
                    .mode(if is_secret { 0o600 } else { 0o644 })
                    .open(&path)
            })
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", printable(&path.to_string_lossy())))
    };
    let kept = |earlier: &Path, file: &str| files::read(&earlier.join(file), ByteSize::kib(64));
    let [authority, certificate, key] = match earlier {
        Some(earlier) => {
            [kept(earlier, "controller/ca.pem")?, kept(earlier, "nats/server.pem")?, kept(earlier, "nats/server.key")?]
        }
        None => certificates(config)?,
    };
    let nats = NatsSection {
        password_file: Some("nats.password".into()),
        ca_file: Some("ca.pem".into()),
        ..config.nats.clone()
    };
    let mut users = String::new();
    let mut enrol = |folder: &str, user: &str, permissions: &str| {
        let old = earlier.and_then(|earlier| kept(earlier, &format!("{folder}/nats.password")).ok());
        let password = old.map_or_else(|| hex::encode(rand::random::<[u8; 24]>()), |old| old.trim().into());
        writeln!(users, "    {{ user: \"{user}\", password: \"{password}\"{permissions} }}")?;
        save(&format!("{folder}/nats.password"), &format!("{password}\n"))?;
        save(&format!("{folder}/ca.pem"), &authority)
    };
    enrol("controller", CONTROLLER, "")?;
    save("controller/controller.toml", &toml::to_string(&Config { nats: nats.clone(), ..config.clone() })?)?;

    let names = router_names(topology);
    let mut table = String::from("# router  neighbour  face  interface (for Ethernet)\n");
    let next_hops: Vec<_> = monitors.iter().map(|&monitor| topology.routes_to(monitor)).collect();
    for (router, name) in topology.graph.node_indices().zip(&names) {
        let mut neighbours: Vec<NodeIndex> = topology.graph.neighbors(router).collect();
        neighbours.sort_unstable();
        let face_to = |neighbour: NodeIndex| &faces[&(router, neighbour)];
        let mut routes = String::new();
        for &neighbour in &neighbours {
            let Face { remote, interface } = face_to(neighbour);
            let local = interface.as_ref().map(|interface| format!(" local dev://{interface}")).unwrap_or_default();
            writeln!(routes, "face create {remote}{local} persistency permanent")?;
            writeln!(
                table,
                "{}",
                format!("{name} {} {remote} {}", names[neighbour.index()], interface.as_deref().unwrap_or_default())
                    .trim_end()
            )?;
        }
        for (monitor, next_hops) in monitors.iter().zip(&next_hops) {
            if let Some((next, _)) = next_hops[router.index()] {
                writeln!(
                    routes,
                    "route add {} {} capture",
                    monitor_prefix(names[monitor.index()].as_str()),
                    face_to(next).remote
                )?;
            }
        }
        let router_faces = neighbours.iter().map(|&neighbour| face_to(neighbour).remote.clone()).collect();
        let network = NetworkSection { router: Some(name.clone()), router_faces, nats: nats.clone() };
        let folder = format!("routers/{name}");
        save(
            &format!("{folder}/policy.toml"),
            &format!("version = 1\n\n{}", toml::to_string(&HashMap::from([("network", network)]))?),
        )?;
        save(&format!("{folder}/routes.nfdc"), &routes)?;
        enrol(
            &folder,
            name.as_str(),
            &format!(", permissions: {{ publish: \"{REPORTS}{name}\", subscribe: \"{PLANS}\" }}"),
        )?;
    }
    save("faces.txt", &table)?;
    save("nats/server.pem", &certificate)?;
    save("nats/server.key", &key)?;
    let port = config.nats.servers.first().and_then(|server| server.0.port()).unwrap_or(4222);
    let server = format!(
        "# Start it in this folder: nats-server -c nats.conf\nport: {port}\nmax_pending: 1GB\njetstream {{ store_dir: \"data\" }}\n\
         tls {{ cert_file: \"server.pem\", key_file: \"server.key\" }}\nauthorization {{\n  users: [\n{users}  ]\n}}\n"
    );
    save("nats/nats.conf", &server)
}

/// An authority, and the server's certificate and key. The authority's key is forgotten, so it signs nothing else.
fn certificates(config: &Config) -> Result<[String; 3]> {
    let mut authority = CertificateParams::default();
    let authority_key = KeyPair::generate()?;
    let key = KeyPair::generate()?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.distinguished_name.push(DnType::CommonName, "ndn-xdp network");
    let root = authority.self_signed(&authority_key)?.pem();
    let hosts: Vec<String> = config.nats.servers.iter().map(|server| server.host().to_owned()).collect();
    let server = CertificateParams::new(hosts)?.signed_by(&key, &Issuer::new(authority, authority_key))?;
    Ok([root, server.pem(), key.serialize_pem()])
}
