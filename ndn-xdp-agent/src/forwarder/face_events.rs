//! NFD's numbered notifications of the faces that it creates and destroys.

use std::time::Duration;

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{
    name,
    name::{child, element, generic, integer},
    policy::FaceUri,
};

use super::{Error, Forwarder, Selector, datasets::ForwarderFace};

const SEQUENCE_COMPONENT: u64 = 58;
const NOTIFICATION: u64 = 192;
const KIND: u64 = 193;
const DESTROYED: u64 = 2;
const DOWN: u64 = 4;
/// NFD keeps only its latest notifications. This is shorter than they stay fresh, so that we then find one of those.
const FOR_NEXT: Duration = Duration::from_millis(500);
const FOR_ANY: Duration = Duration::from_mins(1);

pub enum FaceEvent {
    /// The forwarder no longer answers on it.
    Closed(FaceUri),
    /// Some notifications were gone before we asked for them.
    Missed,
}

pub struct FaceEvents {
    forwarder: Forwarder,
    next: Option<u64>,
}

impl FaceEvents {
    pub fn new(forwarder: Forwarder) -> Self {
        Self { forwarder, next: None }
    }

    /// It fails if the forwarder is gone, or sends no such notifications. It may be called again.
    pub async fn next(&mut self) -> Result<FaceEvent, Error> {
        loop {
            let read = self.fetch().await.and_then(|packet| read(&packet).ok_or(Error::BadDataset));
            let (number, closed) = match read {
                Err(Error::TimedOut) => continue,
                read => read.inspect_err(|_| self.next = None)?,
            };
            let expected = self.next.unwrap_or(number);
            self.next = Some(expected.max(number.saturating_add(1)));
            match closed {
                _ if number > expected => return Ok(FaceEvent::Missed),
                Some(face) if number == expected => return Ok(FaceEvent::Closed(face)),
                _ => {}
            }
        }
    }

    async fn fetch(&self) -> Result<Vec<u8>, Error> {
        let stream = generic(&[b"localhost", b"nfd", b"faces", b"events"]);
        if let Some(next) = self.next {
            let name = [&stream[..], &element(SEQUENCE_COMPONENT, &integer(next))].concat();
            match self.forwarder.express(name, Selector::None, FOR_NEXT, &[]).await {
                Err(Error::TimedOut) => {}
                answer => return answer,
            }
        }
        self.forwarder.express(stream, Selector::Latest, FOR_ANY, &[]).await
    }
}

/// A notification's number, and its face if that has closed.
fn read(packet: &[u8]) -> Option<(u64, Option<FaceUri>)> {
    let data = child(packet, tlv::DATA)?;
    let number = name::number(child(child(data, tlv::NAME)?, SEQUENCE_COMPONENT)?)?;
    let fields = child(child(data, tlv::CONTENT)?, NOTIFICATION)?;
    let has_closed = matches!(name::number(child(fields, KIND)?)?, DESTROYED | DOWN);
    Some((number, ForwarderFace::read(fields).filter(|_| has_closed).and_then(|face| face.uri())))
}
