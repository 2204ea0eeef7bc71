use std::{
    fs::File,
    io,
    io::{BufRead, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use ndn_xdp_agent::control::{
    dump::{DumpLine, DumpedFrame},
    dump_filter::DumpFilter,
    socket::{Instance, Request},
};
use ndn_xdp_core::name::Name;
use pcap_file::{
    DataLink, PcapError,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
        },
    },
};

use super::{
    face::{FACE_HELP, Face},
    output::{Output, written},
};

const EXAMPLES: &str = "\
It runs until Ctrl-C. An Interest that goes on to the forwarder is not shown; ndndump sees those.

Examples:
  ndn-xdp dump
  ndn-xdp dump --prefix /video --face udp4://192.0.2.7 --count 100
  ndn-xdp dump --write hits.pcapng
  ndn-xdp dump --write - | wireshark -k -i -";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only names under this prefix; repeat for any of several
    #[arg(long = "prefix", value_name = "PREFIX")]
    prefixes: Vec<Name>,
    #[arg(long = "face", value_name = "FACE", help = format!("Only this face; repeat for any of several. {FACE_HELP}"))]
    faces: Vec<Face>,
    /// Stop after this many
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    /// Write the frames as pcapng, each with its fate as a comment; - is standard output
    #[arg(long, short, value_name = "FILE")]
    write: Option<PathBuf>,
}

enum Sink {
    Lines { out: BufWriter<io::Stdout>, is_json: bool },
    Capture { writer: PcapNgWriter<BufWriter<Box<dyn Write>>>, interfaces: Vec<String> },
}

pub fn run(instance: &Instance, args: &Args, output: Output) -> Result<()> {
    let faces = args.faces.iter().map(|face| face.uri(instance)).collect::<Result<_>>()?;
    let filter = DumpFilter { prefixes: args.prefixes.clone(), faces, wants_bytes: args.write.is_some() };
    let ((), mut lines) = instance.ask_and_listen(&Request::Dump(filter))?;
    let mut sink = match &args.write {
        Some(file) => Sink::capture(file)?,
        None => Sink::Lines { out: BufWriter::new(io::stdout()), is_json: output.json },
    };
    eprintln!("ndn-xdp: dumping what is answered or dropped");
    let mut line = String::new();
    let mut left = args.count.unwrap_or(u64::MAX);
    while left > 0 {
        // So that Ctrl-C leaves whole records.
        if !lines.buffer().contains(&b'\n') {
            written(sink.flush())?;
        }
        line.clear();
        if lines.read_line(&mut line)? == 0 || !line.ends_with('\n') {
            bail!("the agent has stopped");
        }
        match serde_json::from_str(&line)? {
            DumpLine::Frame(frame) => {
                written(sink.write(&frame))?;
                left -= 1;
            }
            DumpLine::Missing { lost, unread } => {
                for (count, why) in [(lost, "came too fast to be shown"), (unread, "of a flood were dropped unread")] {
                    if count > 0 {
                        eprintln!("ndn-xdp: {count} frames {why}");
                    }
                }
            }
        }
    }
    written(sink.flush())
}

fn fate(frame: &DumpedFrame) -> String {
    format!("{} {}", frame.action, frame.reason)
}

fn to_io(error: PcapError) -> io::Error {
    match error {
        PcapError::IoError(error) => error,
        other => io::Error::other(other),
    }
}

impl Sink {
    fn capture(file: &Path) -> Result<Self> {
        let out: Box<dyn Write> = if file == Path::new("-") {
            ensure!(!io::stdout().is_terminal(), "a capture is not for a terminal; name a file, or pipe it on");
            Box::new(io::stdout())
        } else {
            Box::new(File::create(file).with_context(|| format!("cannot write {}", file.display()))?)
        };
        // A block that straddled the buffer's end would be written in two parts, and Ctrl-C could come between them.
        Ok(Self::Capture { writer: PcapNgWriter::new(BufWriter::with_capacity(1 << 20, out))?, interfaces: Vec::new() })
    }

    fn write(&mut self, frame: &DumpedFrame) -> io::Result<()> {
        let time = Duration::from_micros(frame.time_us);
        match self {
            Self::Lines { out, is_json: true } => writeln!(out, "{}", serde_json::to_string(frame)?),
            Self::Lines { out, is_json: false } => {
                let DumpedFrame { interface, remote, packet, name, .. } = frame;
                let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + time);
                let name = name.as_ref().map_or("-".into(), Name::to_string);
                writeln!(out, "{time} {interface} {remote} {} {packet} {name}", fate(frame))
            }
            Self::Capture { writer, interfaces } => {
                let known = interfaces.iter().position(|name| *name == frame.interface);
                let interface_id = known.unwrap_or(interfaces.len()) as u32;
                if known.is_none() {
                    // The writer gives times in nanoseconds.
                    let options = vec![
                        InterfaceDescriptionOption::IfName(frame.interface.as_str().into()),
                        InterfaceDescriptionOption::IfTsResol(9),
                    ];
                    let block = InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen: 0, options };
                    writer.write_pcapng_block(block).map_err(to_io)?;
                    interfaces.push(frame.interface.clone());
                }
                let data = hex::decode(frame.bytes.as_deref().unwrap_or_default()).map_err(io::Error::other)?;
                let original_len = data.len() as u32;
                let options = vec![EnhancedPacketOption::Comment(fate(frame).into())];
                let block =
                    EnhancedPacketBlock { interface_id, timestamp: time, original_len, data: data.into(), options };
                writer.write_pcapng_block(block).map(drop).map_err(to_io)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Lines { out, .. } => out.flush(),
            Self::Capture { writer, .. } => writer.get_mut().flush(),
        }
    }
}
