//! An operator's commands and reloads on a full store, while honest requests and a flood go on.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::UnixStream,
    process::Stdio,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ndn_xdp_common::wire::envelope::{ETHERTYPE_NDN, Mac};
use nix::unistd::Pid;

use super::{
    Settings,
    cable::{CONSUMER, Cable, ROUTER, Veth, make_data},
    figures::Figures,
    large_store, name,
};
use crate::{Agent, Batches, Port, Process, Producer, Worker, packets, process, wait_for};

const FLOODER: Mac = packets::mac(66);
/// Interests a second, from the consumer and again from the flooder.
const RATE: f64 = 20_000.0;
/// One of the consumer's requests in this many is for a new name.
const NEW_NAME: u64 = 10;
/// The default. The flood is held at three quarters of it, and the consumer's share is then 8,333 Interests. With a
/// much smaller one, the limit would refuse the consumer whenever the stand-in for the forwarder waits for a core.
const PIT_CAPACITY: usize = 100_000;
/// So long that the flood is over its limit nine tenths of the time.
const FLOOD_LIFETIME: Duration = Duration::from_secs(48);
/// The stand-in may note an arrival this late.
const LATE_ARRIVAL: Duration = Duration::from_secs(2);
/// A longer lapse of the limit reads as this long.
const LONGEST_LAPSE: Duration = Duration::from_millis(250);
/// Until then the consumer would share a newcomer's limit with the flooder.
const PROBATION: Duration = Duration::from_millis(2300);
const METRICS: &str = "127.0.0.1:9363";
/// With more, the reloads would come after the flood's first Interests have expired.
const MAX_LISTINGS: usize = 3;
const ABANDONED: usize = 40;

const COMMANDS: [&str; 15] = [
    "status",
    "top --interval 100ms",
    "cs info --depth 3",
    "explain /bench/small",
    "face list",
    "face block udp4://192.0.2.77 expires 1m",
    "face unblock udp4://192.0.2.77",
    "face weight dev://lan 2",
    "dump --count 2000",
    "dump --count 100 --prefix /bench/flood",
    "cs config admit on serve on",
    "cs erase /bench/other",
    "cs erase /nothing",
    "policy show",
    "cs list /bench/other",
];

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let cable = Cable::new(Veth::Plain)?;
    let count = settings.most_names;
    cable.router.run("ip link set lo up")?;
    let agent =
        cable.start_agent(settings.ours(), settings.mode, &format!("--metrics {METRICS}"), &policy(count, ""))?;
    large_store::fill(&cable.router, &cable.consumer, &agent, 0..count)?;
    let offered_before = fills_taken(&agent)?;

    let (forwarder, flood_arrivals) = start_forwarder(&cable)?;
    let (replies, _reader) = count_replies(&cable)?;
    let (asked, consumer) = send_steadily(&cable, move |number| {
        let name = match number % NEW_NAME {
            0 => name("other", (number / NEW_NAME) as usize),
            _ => name("small", rand::random_range(0..count)),
        };
        packets::ethernet(CONSUMER, ROUTER, &packets::interest(&name))
    })?;
    thread::sleep(PROBATION);
    let (_, flooder) = send_steadily(&cable, |number| {
        let interest = packets::interest_lasting(&name("flood", number as usize), FLOOD_LIFETIME.as_millis() as u64);
        packets::ethernet(FLOODER, ROUTER, &interest)
    })?;
    thread::sleep(Duration::from_secs_f64(0.75 * PIT_CAPACITY as f64 / RATE));
    wait_for("the limit", || Ok(agent.json("status")?["flooding"]["limited"].get(0).map(drop)))?;
    thread::sleep(LATE_ARRIVAL);
    let pending_at_limit = flood_arrivals.lock().unwrap_or_else(PoisonError::into_inner).len();

    for _ in 0..settings.rounds.min(MAX_LISTINGS) {
        list(&agent, count, figures)?;
    }
    for command in COMMANDS {
        process::output(&mut agent.command(command))?;
    }
    figures.add("scrape-beside-abandoned", "ms", scrape_beside_abandoned_requests(&cable, &agent)?);
    reload(&agent, count, figures)?;

    let ended = Instant::now();
    drop((consumer, flooder));
    let asked = asked.load(Relaxed);
    // Whatever is still missing after that is lost.
    _ = wait_for("the last replies", || Ok((replies.load(Relaxed) >= asked).then_some(())));
    figures.add("commands-lost-interests", "Interests", asked.abs_diff(replies.load(Relaxed)) as f64);
    figures.add("commands-consumer-limited", "Interests", drops_of(&agent, CONSUMER)? as f64);
    figures.add(
        "commands-lost-fills",
        "packets",
        forwarder.answered().abs_diff(fills_taken(&agent)? - offered_before) as f64,
    );
    // Those that come within less than a lifetime are surely pending together.
    let arrivals = flood_arrivals.lock().unwrap_or_else(PoisonError::into_inner);
    let held = FLOOD_LIFETIME - LATE_ARRIVAL;
    figures.add(
        "commands-flood-pending",
        "% of the PIT",
        100.0 * most_within(&arrivals, held) as f64 / PIT_CAPACITY as f64,
    );
    if ended > arrivals[0] + held {
        eprintln!("the commands outlasted the flood's lifetime, so commands-limit-lapse is not measured");
        return Ok(());
    }
    // Until its first Interests expire the flood gets only the places that the kernel's table loses, a few at a time.
    let while_held = &arrivals[pending_at_limit..];
    figures.add("commands-limit-lapse", "ms", 1000.0 * most_within(while_held, LONGEST_LAPSE) as f64 / RATE);
    Ok(())
}

fn policy(capacity: usize, more: &str) -> String {
    format!(
        "{more}\nstore.capacity = {capacity}\nflooding.pit_capacity = {PIT_CAPACITY}\nmetrics.prefixes = ['/bench']"
    )
}

/// Each of these has work to do for every entry.
fn reload(agent: &Agent, count: usize, figures: &mut Figures) -> Result<()> {
    let never: Vec<String> = (0..4096).map(|number| format!("'/bench/never/{number}'")).collect();
    let others = "store.replacement = 'gdsf'\nverification.unverifiable = 'refuse'\nflooding.exempt_prefixes = ['/a']\n\
                  admission.quotas = [{ prefix = '/bench/other', cap_percent = 1 }]";
    for (row, policy) in [
        ("load-never", policy(count, &format!("admission.never = [{}]", never.join(", ")))),
        ("load-other-rules", policy(count, others)),
        ("load-larger", policy(count + count / 10, "")),
        ("load-smaller", policy(count / 2, "")),
    ] {
        let began = Instant::now();
        agent.load(&policy)?;
        figures.add(row, "s", began.elapsed().as_secs_f64());
    }
    let began = Instant::now();
    agent.json("cs erase /")?;
    figures.add("erase-all", "s", began.elapsed().as_secs_f64());
    Ok(())
}

/// Times `cs list` to its first entry, and adds up the most memory that it and the agent take for it.
fn list(agent: &Agent, count: usize, figures: &mut Figures) -> Result<()> {
    let before = own_mib(agent.process.pid());
    let began = Instant::now();
    let mut client = Process::start(agent.command("cs list").stdout(Stdio::piped()))?;
    let mut lines = BufReader::new(client.0.stdout.take().context("it has no output")?).split(b'\n');
    lines.nth(1).context("`cs list` gave no entry")??;
    figures.add("list-first-line", "ms", 1000.0 * began.elapsed().as_secs_f64());
    let most = Arc::new(AtomicU64::new(before));
    let pids = [agent.process.pid(), client.pid()];
    let seen = most.clone();
    let _watcher = Worker::start(move || {
        seen.fetch_max(pids.map(own_mib).iter().sum(), Relaxed);
        thread::sleep(Duration::from_millis(2));
        Ok(())
    });
    let listed = 1 + lines.count();
    ensure!(client.0.wait()?.success() && listed.abs_diff(count) < count / 20, "`cs list` gave {listed} of {count}");
    figures.add("list-all", "s", began.elapsed().as_secs_f64());
    figures.add("list-memory", "MiB", (most.load(Relaxed) - before) as f64);
    Ok(())
}

/// Zero once the process has ended.
fn own_mib(process: Pid) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(0_u64) >> 10
}

fn scrape_beside_abandoned_requests(cable: &Cable, agent: &Agent) -> Result<f64> {
    let connect = || -> Result<TcpStream> {
        let mut stream = cable.router.enter(|| Ok(TcpStream::connect(METRICS)?))?;
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n")?;
        Ok(stream)
    };
    for _ in 0..ABANDONED {
        connect()?;
        let mut command = UnixStream::connect(format!("/run/ndn-xdp/{}.sock", agent.instance))?;
        command.write_all(br#"{"list_page": {"prefix": "/"}}"#)?;
        command.shutdown(Shutdown::Both)?;
    }
    let began = Instant::now();
    let page = std::io::read_to_string(connect()?)?;
    ensure!(page.contains("ndn_xdp_prefix_entries"), "the scrape failed: {page}");
    Ok(1000.0 * began.elapsed().as_secs_f64())
}

/// What the flood limits have refused that neighbour.
fn drops_of(agent: &Agent, neighbour: Mac) -> Result<u64> {
    let status = agent.json("status")?;
    let uri = format!("ether://[{neighbour}]");
    let faces = status["flooding"]["faces"].as_array().context("`status` lists no neighbours")?;
    let face = faces.iter().find(|face| face.as_object().is_some_and(|keys| keys.values().any(|it| *it == *uri)));
    face.and_then(|face| face["drops"].as_u64()).with_context(|| format!("`status` has no drops of {uri}"))
}

fn fills_taken(agent: &Agent) -> Result<u64> {
    let fills = agent.json("status")?["counters"]["fills"].take();
    Ok(["stored", "renewed", "refused"].iter().filter_map(|fate| fills[fate].as_u64()).sum())
}

/// A stand-in that answers all but the flood, and notes when each Interest of that came.
fn start_forwarder(cable: &Cable) -> Result<(Producer, Arc<Mutex<Vec<Instant>>>)> {
    let arrivals = Arc::<Mutex<Vec<Instant>>>::default();
    let flood = packets::name("/bench/flood");
    let noted = arrivals.clone();
    let answer = move |name: &[u8]| {
        if !name.starts_with(&flood) {
            return make_data(name);
        }
        noted.lock().unwrap_or_else(PoisonError::into_inner).push(Instant::now());
        Vec::new()
    };
    Ok((Producer::on_ethernet(Port::tap(&cable.router, "lan")?, ROUTER, Duration::ZERO, answer), arrivals))
}

fn most_within(arrivals: &[Instant], window: Duration) -> usize {
    let count_from = |first: usize| arrivals[first..].partition_point(|at| *at < arrivals[first] + window);
    (0..arrivals.len()).map(count_from).max().unwrap_or(0)
}

fn count_replies(cable: &Cable) -> Result<(Arc<AtomicU64>, Worker)> {
    let port = Port::open(&cable.consumer.netns, "eth0", ETHERTYPE_NDN)?;
    let replies = Arc::<AtomicU64>::default();
    let counted = replies.clone();
    let step = move || {
        thread::sleep(Duration::from_millis(2));
        let mut batches = Batches::new(&port);
        while let count @ 1.. = batches.receive(|_| {})? {
            counted.fetch_add(count as u64, Relaxed);
        }
        Ok(())
    };
    Ok((replies, Worker::start(step)))
}

/// Also gives how many it has sent.
fn send_steadily(cable: &Cable, frame: impl Fn(u64) -> Vec<u8> + Send + 'static) -> Result<(Arc<AtomicU64>, Worker)> {
    let port = Port::for_sending(&cable.consumer.netns, "eth0")?;
    let sent = Arc::<AtomicU64>::default();
    let counted = sent.clone();
    let began = Instant::now();
    let step = move || {
        thread::sleep(Duration::from_millis(1));
        for number in counted.load(Relaxed)..(began.elapsed().as_secs_f64() * RATE) as u64 {
            port.send(&frame(number))?;
            counted.store(number + 1, Relaxed);
        }
        Ok(())
    };
    Ok((sent, Worker::start(step)))
}
