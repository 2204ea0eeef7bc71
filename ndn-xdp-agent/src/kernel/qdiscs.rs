//! The qdiscs that shape or delay what leaves a device.

use std::io;

use nix::libc;

use super::netlink::{Attributes, Message, Socket};

/// The size of `tcmsg`, and where its fields lie.
const HEADER: usize = 20;
const IFINDEX_AT: usize = 4;
const HANDLE_AT: usize = 8;
const PARENT_AT: usize = 12;
const TC_H_ROOT: u32 = u32::MAX;

/// These queue a frame only while the device is busy. Any other qdisc is taken to shape or delay.
const PLAIN_QDISCS: [&str; 15] = [
    "noop",
    "noqueue",
    "pfifo_fast",
    "pfifo",
    "bfifo",
    "mq",
    "mqprio",
    "multiq",
    "prio",
    "sfq",
    "codel",
    "fq_codel",
    "fq",
    "ingress",
    "clsact",
];

#[derive(Clone, Debug)]
pub struct Shaper {
    pub ifindex: u32,
    /// Such as `tbf`.
    pub kind: String,
    /// Known for a `tbf` or an `htb` at the root. A qdisc further down may be for other traffic.
    pub bytes_per_second: Option<u32>,
}

/// A device may have several, and its root comes first.
pub fn shapers(socket: &Socket) -> io::Result<Vec<Shaper>> {
    let mut shapers = Vec::new();
    for qdisc in socket.dump(libc::RTM_GETQDISC, &[0; HEADER])? {
        let kind = qdisc.attributes(HEADER).get(libc::TCA_KIND).text();
        if PLAIN_QDISCS.contains(&kind.as_str()) && !(kind == "fq" && limits_each_flow(&qdisc)) {
            continue;
        }
        let ifindex = qdisc.field(IFINDEX_AT).unwrap_or_default();
        let is_root = qdisc.field(PARENT_AT) == Some(TC_H_ROOT);
        let bytes_per_second = match kind.as_str() {
            "tbf" if is_root => tbf_rate(&qdisc),
            "htb" if is_root => default_class_ceiling(&qdisc, &classes(socket, ifindex)?),
            _ => None,
        };
        shapers.push(Shaper { ifindex, kind, bytes_per_second });
    }
    Ok(shapers)
}

fn classes(socket: &Socket, ifindex: u32) -> io::Result<Vec<Message>> {
    let mut request = [0; HEADER];
    request[IFINDEX_AT..HANDLE_AT].copy_from_slice(&ifindex.to_ne_bytes());
    socket.dump(libc::RTM_GETTCLASS, &request)
}

fn options(qdisc_or_class: &Message) -> Attributes<'_> {
    qdisc_or_class.attributes(HEADER).get(libc::TCA_OPTIONS)
}

fn limits_each_flow(fq: &Message) -> bool {
    const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
    options(fq).get(TCA_FQ_FLOW_MAX_RATE).number::<u32>().is_some_and(|most| most != u32::MAX)
}

fn tbf_rate(tbf: &Message) -> Option<u32> {
    const TCA_TBF_PARMS: u16 = 1;
    let [rate] = options(tbf).get(TCA_TBF_PARMS).number()?;
    rate_of(rate)
}

/// Traffic that no filter claims goes to that class. Without one it is not shaped.
fn default_class_ceiling(htb: &Message, classes: &[Message]) -> Option<u32> {
    const TCA_HTB_PARMS: u16 = 1;
    const TCA_HTB_INIT: u16 = 2;
    let [_version, _rate_to_quantum, default_minor]: [u32; 3] = options(htb).get(TCA_HTB_INIT).number()?;
    let handle = htb.field::<u32>(HANDLE_AT)? | default_minor;
    let class = classes.iter().find(|class| class.field(HANDLE_AT) == Some(handle))?;
    let [_assured, ceiling] = options(class).get(TCA_HTB_PARMS).number()?;
    rate_of(ceiling)
}

/// Reads a `tc_ratespec`. All ones stands for a rate above 34 Gb/s, which no forwarder fills.
fn rate_of([_, _, bytes_per_second]: [u32; 3]) -> Option<u32> {
    (bytes_per_second != 0 && bytes_per_second != u32::MAX).then_some(bytes_per_second)
}
