//! What attaching costs traffic that is not NDN: one TCP stream that the router forwards between two veths.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use ndn_xdp_agent::kernel::Mode;

use super::{
    Settings,
    cable::{CONSUMER, PRODUCER, ROUTER},
    figures::Figures,
};
use crate::{Agent, Netns};

const SERVER: &str = "198.51.100.1:5001";
const CHUNK: usize = 256 << 10;

struct Path {
    _agent: Option<Agent>,
    client: Netns,
    listener: TcpListener,
    _hosts: [Netns; 2],
}

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let paths = [
        ("routed-tcp-alone", Path::new(settings, None)?),
        ("routed-tcp-generic", Path::new(settings, Some(Mode::Generic))?),
        ("routed-tcp-native", Path::new(settings, Some(Mode::Native))?),
    ];
    for _ in 0..settings.rounds {
        for (row, path) in &paths {
            figures.add(row, "Gb/s", path.bits_a_second(2 * settings.each)? / 1e9);
        }
    }
    Ok(())
}

impl Path {
    /// With a mode, we are on both of the router's interfaces.
    fn new(settings: &Settings, mode: Option<Mode>) -> Result<Self> {
        let (client, router, server) = (Netns::new()?, Netns::new()?, Netns::new()?);
        for (host, mac, interface, network) in
            [(&client, CONSUMER, "lan", "192.0.2"), (&server, PRODUCER, "wan", "198.51.100")]
        {
            host.connect(("eth0", mac), &router, (interface, ROUTER))?;
            host.run(&format!("ip address add {network}.1/24 dev eth0"))?;
            router.run(&format!("ip address add {network}.2/24 dev {interface}"))?;
            host.run(&format!("ip route add default via {network}.2"))?;
        }
        router.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?))?;
        let start =
            |mode| Agent::start(&settings.ours().binary, &router, &format!("--iface lan wan --mode {mode}"), "");
        let agent = mode.map(start).transpose()?;
        let listener = server.enter(|| Ok(TcpListener::bind(SERVER)?))?;
        Ok(Self { _agent: agent, client, listener, _hosts: [router, server] })
    }

    fn bits_a_second(&self, time: Duration) -> Result<f64> {
        let mut sender =
            self.client.enter(|| Ok(TcpStream::connect_timeout(&SERVER.parse()?, Duration::from_secs(5))?))?;
        let mut receiver = self.listener.accept()?.0;
        let began = Instant::now();
        receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
        sender.set_write_timeout(Some(Duration::from_secs(5)))?;
        thread::scope(|scope| {
            // The receiver's timeout tells of a failure here.
            scope.spawn(move || {
                let chunk = vec![0; CHUNK];
                while began.elapsed() < time {
                    sender.write_all(&chunk)?;
                }
                sender.shutdown(Shutdown::Write)
            });
            let mut chunk = vec![0; CHUNK];
            let mut bytes = 0;
            while let len @ 1.. = receiver.read(&mut chunk)? {
                bytes += len;
            }
            Ok(8.0 * bytes as f64 / began.elapsed().as_secs_f64())
        })
    }
}
