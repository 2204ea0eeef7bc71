//! Netlink requests and notices. Attributes are read by number, so that one which a newer kernel adds does no harm.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd, RawFd},
};

use bytemuck::Pod;
use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use nix::sys::{
    socket,
    socket::{AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType},
};

const HEADER: usize = 16;
/// The kernel fills at most 32 KiB at a time.
const BUFFER: usize = 32 << 10;

pub struct Message {
    pub kind: u16,
    pub payload: Vec<u8>,
}

impl Message {
    /// A number in the header that precedes the attributes.
    pub fn field<T: Pod>(&self, at: usize) -> Option<T> {
        number(self.payload.get(at..)?)
    }

    pub fn attributes(&self, header: usize) -> Attributes<'_> {
        Attributes(self.payload.get(header..).unwrap_or_default())
    }
}

fn number<T: Pod>(bytes: &[u8]) -> Option<T> {
    bytes.get(..size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// A run of attributes, or the value of one.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn all(self, kind: u16) -> impl Iterator<Item = Attributes<'a>> {
        let found = NlasIterator::new(self.0).map_while(Result::ok).filter(move |attribute| attribute.kind() == kind);
        found.map(|attribute| {
            let end = usize::from(attribute.length());
            Attributes(&attribute.into_inner()[4..end])
        })
    }

    /// Empty if there is none.
    pub fn get(self, kind: u16) -> Attributes<'a> {
        self.all(kind).next().unwrap_or_default()
    }

    pub fn number<T: Pod>(self) -> Option<T> {
        number(self.0)
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(self.0.strip_suffix(&[0]).unwrap_or(self.0)).into_owned()
    }
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

pub struct Socket(OwnedFd);

impl Socket {
    /// `groups` has a bit for each kind of notice that is wanted.
    pub fn open(protocol: SockProtocol, groups: u32) -> io::Result<Self> {
        let socket = socket::socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(socket))
    }

    pub fn into_descriptor(self) -> OwnedFd {
        self.0
    }

    /// Gives the one message that answers a request.
    pub fn ask(&self, kind: u16, payload: &[u8]) -> io::Result<Message> {
        self.send(kind, 0, payload)?;
        let answer = receive(self.0.as_raw_fd())?.into_iter().next().ok_or(io::ErrorKind::UnexpectedEof)?;
        check(&answer).map(|()| answer)
    }

    pub fn dump(&self, kind: u16, payload: &[u8]) -> io::Result<Vec<Message>> {
        self.send(kind, NLM_F_DUMP, payload)?;
        let mut all = Vec::new();
        loop {
            for message in receive(self.0.as_raw_fd())? {
                check(&message)?;
                if message.kind == NLMSG_DONE {
                    return Ok(all);
                }
                all.push(message);
            }
        }
    }

    fn send(&self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        let mut bytes = [&[0; HEADER], payload].concat();
        let len = bytes.len();
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length(len as u32);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        socket::send(self.0.as_raw_fd(), &bytes, MsgFlags::empty())?;
        Ok(())
    }
}

fn check(message: &Message) -> io::Result<()> {
    match message.field::<i32>(0) {
        Some(code @ ..0) if matches!(message.kind, NLMSG_ERROR | NLMSG_DONE) => {
            Err(io::Error::from_raw_os_error(-code))
        }
        _ => Ok(()),
    }
}

/// The messages of one datagram. It never waits: the kernel answers a request before the call that sends it returns.
pub fn receive(socket: RawFd) -> io::Result<Vec<Message>> {
    let mut buffer = vec![0; BUFFER];
    let len = socket::recv(socket, &mut buffer, MsgFlags::MSG_DONTWAIT)?;
    let mut rest = &buffer[..len];
    let mut messages = Vec::new();
    while let Ok(message) = NetlinkBuffer::new_checked(rest) {
        messages.push(Message { kind: message.message_type(), payload: message.payload().to_vec() });
        rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(messages)
}
